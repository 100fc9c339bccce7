/** Bundles an application with its steps counted. That is done to each file as written, before esbuild sees it. */
import { isUtf8 } from 'node:buffer'
import { readFileSync, realpathSync } from 'node:fs'
import { sep } from 'node:path'
import type { BuildOptions, BuildResult, Message, Metafile, Plugin } from 'esbuild'
import { ByzgroveError, messageOf } from '../../base/index.js'
import { comesWithByzgrove } from '../code-digests.js'
import { alreadyCounted, type CountedText, countSteps, declareMeter, METER_GLOBALS } from './count-steps.js'
import { ownFilesOf } from './own-files.js'
import { type Dialect, dialectOf } from './syntax.js'

export interface CountedBuild {
  /** An ES module. */
  readonly code: string
  /** The files of the application's own source that were counted by this build. */
  readonly sources: readonly string[]
  readonly warnings: readonly Message[]
  readonly metafile: Metafile
}

interface CountedFile extends Pick<CountedText, 'names'> {
  readonly contents: Uint8Array
  /** Whether it is a bundle that an earlier build has counted. */
  readonly isBundle?: boolean
  /** Why it could not be counted. It is then left as it was. */
  readonly fault?: ByzgroveError
}

type Result = BuildResult<{ write: false; metafile: true }>

const RESERVED = 'byzgrove:reserved-names'

async function countText(text: string, dialect: Dialect): Promise<CountedText> {
  try {
    return await countSteps(text, dialect)
  } catch {
    // esbuild takes a few spellings that the parser does not. It is asked to print those plainly.
    const { transform } = await import('esbuild')
    const tsconfigRaw = { compilerOptions: { verbatimModuleSyntax: true } }
    const plain = await transform(text, { loader: dialect, tsconfigRaw, jsx: 'preserve', logLevel: 'silent' })
    return countSteps(plain.code, dialect)
  }
}

async function countFile(path: string, dialect: Dialect): Promise<CountedFile> {
  const bytes = readFileSync(path)
  // Bytes that are not UTF-8 must reach esbuild as they are.
  const encoding = isUtf8(bytes) ? 'utf8' : 'latin1'
  const written = bytes.toString(encoding)
  const bundle = alreadyCounted(written)
  try {
    const { text, names } = bundle ?? (await countText(written, dialect))
    return { contents: Buffer.from(text, encoding), names, isBundle: bundle !== undefined }
  } catch (cause) {
    const message = `${path}: Its steps cannot be counted: ${messageOf(cause)}`
    return { contents: bytes, names: [], fault: new ByzgroveError('invalid-application', message, { cause }) }
  }
}

function counting(count: (path: string, dialect: Dialect) => Promise<CountedFile> | undefined): Plugin {
  return {
    name: 'count-steps',
    setup(build) {
      // esbuild renames any variable that would hide a global that some file mentions.
      build.onResolve({ filter: new RegExp(`^${RESERVED}$`) }, ({ path }) => ({
        path,
        namespace: 'reserved',
      }))
      build.onLoad({ filter: /^/, namespace: 'reserved' }, () => ({
        contents: `function unused() { return [${METER_GLOBALS.join()}] }`,
      }))
      build.onLoad({ filter: /^/, namespace: 'file' }, async ({ path, with: { type } }) => {
        const dialect = type === undefined ? dialectOf(path) : undefined
        const counted = dialect && (await count(path, dialect))
        return counted && { contents: counted.contents, loader: 'default' }
      })
    },
  }
}

/** `options` must bundle `entry` in its own folder, into one ES module. It fails as `esbuild.build` would. */
export async function buildCounted(entry: string, options: BuildOptions): Promise<CountedBuild> {
  const esbuild = await import('esbuild')
  const files = new Map<string, Promise<CountedFile>>()
  const loaded = new Set<string>()
  const build = (isOwn: (path: string) => boolean): Promise<Result> => {
    const plugin = counting((path, dialect) => {
      loaded.add(path)
      if (!isOwn(path)) return undefined
      if (!files.has(path)) files.set(path, countFile(path, dialect))
      return files.get(path)
    })
    const plugins = [...(options.plugins ?? []), plugin]
    return esbuild.build({ ...options, plugins, inject: [RESERVED], write: false, metafile: true })
  }
  // Only a build tells which files are the application's own. A guess that proves right saves a second one.
  const realEntry = realpathSync(entry)
  const seemsOwn = (path: string): boolean =>
    path === realEntry || !(path.includes(`${sep}node_modules${sep}`) || comesWithByzgrove(path))
  const first = await build(seemsOwn).catch(async (error: unknown) => {
    // The counters have moved the columns, so a mistake is reported from the text as it was written.
    await build(() => false)
    throw error
  })
  const own = new Set(ownFilesOf(entry, first.metafile).filter((path) => loaded.has(path)))
  const isRight = [...loaded].every((path) => own.has(path) === seemsOwn(path))
  const { outputFiles, warnings, metafile } = isRight ? first : await build((path) => own.has(path))
  const counted = await Promise.all([...own].map(async (path) => ({ path, ...(await files.get(path)!) })))
  for (const { fault } of counted) if (fault) throw fault
  return {
    code: declareMeter(counted.flatMap(({ names }) => names)) + outputFiles[0]!.text.replace(/^#!.*\n/, ''),
    sources: counted.filter(({ isBundle }) => !isBundle).map(({ path }) => path),
    warnings,
    metafile,
  }
}

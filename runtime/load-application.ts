/** Loads a user's TypeScript or JavaScript with no build step, and writes no file. */
import { stat } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { basename, dirname, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { BuildFailure, BuildOptions, Message, Plugin } from 'esbuild'
import { ByzgroveError, messageOf } from '../base/index.js'
import { type Application, applicationOf, type ApplicationSource } from '../partitions/index.js'
import type { CodeDigests } from '../wire/index.js'
import { digestCode } from './code-digests.js'
import { buildCounted } from './source/counted-build.js'
import { type ApiPart, apiSlot, type Bundle, evaluateBundle, loadApi } from './workers/bundle.js'

export interface LoadedApplication {
  readonly application: Application
  readonly source: ApplicationSource
  /** What worker threads load. */
  readonly bundle: Bundle
  readonly code: CodeDigests
  /** The paths of its own source files. */
  readonly sources: readonly string[]
}

export type Built = Pick<LoadedApplication, 'bundle' | 'code' | 'sources'>

const API_MODULE = 'byzgrove:api'

const firstLine = (text: string): string => text.split('\n', 1)[0]!

const cannotLoad = (place: string, problem: string, cause?: unknown): ByzgroveError =>
  new ByzgroveError('invalid-application', `${place}: ${firstLine(problem)}`, { cause })

/** Points `byzgrove` at the running copy of the package, whichever is installed beside the user's file. */
function runningPackage(part: ApiPart, names: readonly string[]): Plugin {
  const slot = `globalThis[Symbol.for(${JSON.stringify(apiSlot(part))})]`
  return {
    name: 'byzgrove',
    setup(build) {
      build.onResolve({ filter: /^byzgrove$/ }, () => ({ path: 'api', namespace: 'byzgrove' }))
      build.onLoad({ filter: /^api$/, namespace: 'byzgrove' }, () => ({
        contents: `export const { ${names.join(', ')} } = ${slot}`,
      }))
    },
  }
}

function buildOptions(path: string): BuildOptions {
  const url = JSON.stringify(pathToFileURL(path).href)
  const [file, folder] = [JSON.stringify(path), JSON.stringify(dirname(path))]
  return {
    entryPoints: [path],
    absWorkingDir: dirname(path),
    bundle: true,
    format: 'esm',
    platform: 'node',
    // Fixed, so that replicas on different versions of Node run the same code. It also lowers decorators.
    target: 'node20',
    logLevel: 'silent',
    logOverride: { 'import-is-undefined': 'warning' },
    // A project with nothing installed can still use what the package itself depends on, such as zod.
    nodePaths: createRequire(import.meta.url).resolve.paths('zod') ?? [],
    define: {
      'import.meta.url': url,
      'import.meta.filename': file,
      'import.meta.dirname': folder,
      __filename: file,
      __dirname: folder,
    },
    // Bundled CommonJS packages still `require` Node's own modules.
    banner: { js: `const require = (await import('node:module')).createRequire(${url});` },
    // Without a name, every stack frame would quote the whole bundle.
    footer: { js: `//# sourceURL=bundle:${encodeURIComponent(basename(path))}` },
  }
}

function describeBuildError(path: string, { text, location }: Message): ByzgroveError {
  const problem = text.replace(API_MODULE, 'byzgrove')
  if (!location) return cannotLoad(path, problem)
  // esbuild counts columns in bytes, from 0.
  const column = Buffer.from(location.lineText).subarray(0, location.column).toString().length + 1
  return cannotLoad(`${resolve(dirname(path), location.file)}:${location.line}:${column}`, problem)
}

let buildsRunning = 0

async function withEsbuild<T>(use: (esbuild: typeof import('esbuild')) => Promise<T>): Promise<T> {
  const esbuild = await import('esbuild')
  buildsRunning++
  try {
    return await use(esbuild)
  } finally {
    // esbuild would otherwise keep a process of its own beside every replica.
    if (--buildsRunning === 0) await esbuild.stop()
  }
}

/** The text that a bundle would have if its steps were not counted. It is for comparing, and is never run. */
export function uncountedCodeOf({ path, api }: Bundle): Promise<string> {
  return withEsbuild(async ({ build }) => {
    const plugins = [runningPackage(api, Object.keys(await loadApi(api)))]
    return (await build({ ...buildOptions(path), plugins, write: false })).outputFiles[0]!.text
  })
}

function bundleOf(path: string): Promise<Built> {
  const build = async (api: ApiPart): Promise<Built> => {
    const plugins = [runningPackage(api, Object.keys(await loadApi(api)))]
    const lacksExport = ({ text }: Message): boolean => api === 'authoring' && text.includes(API_MODULE)
    try {
      const { code, sources, warnings, metafile } = await buildCounted(path, {
        ...buildOptions(path),
        plugins,
      })
      if (!warnings.some(lacksExport))
        return { bundle: { path, code, api }, sources, code: await digestCode(path, metafile) }
    } catch (error) {
      const { errors } = error as Partial<BuildFailure>
      if (!errors?.[0]) throw error
      if (!errors.some(lacksExport)) throw describeBuildError(path, errors[0])
    }
    return build('whole')
  }
  return withEsbuild(() => build('authoring'))
}

/** Bundles a user's module, and runs none of it. */
export async function buildApplication(given: string): Promise<Built> {
  const path = resolve(given)
  const found = await stat(path).catch((error: NodeJS.ErrnoException) => {
    throw cannotLoad(path, error.code === 'ENOENT' ? 'There is no such file.' : error.message, error)
  })
  if (!found.isFile())
    throw cannotLoad(path, 'This is not a file. Name the TypeScript or JavaScript file itself.')
  return bundleOf(path)
}

async function exportsOf(bundle: Bundle, afresh: boolean): Promise<Record<string, unknown>> {
  try {
    return await evaluateBundle(bundle, { afresh })
  } catch (error) {
    const problem =
      error instanceof ByzgroveError ? error.message : `It threw while loading: ${messageOf(error)}`
    throw cannotLoad(bundle.path, problem, error)
  }
}

async function evaluate(built: Built, afresh: boolean): Promise<LoadedApplication> {
  const { path } = built.bundle
  const source = (await exportsOf(built.bundle, afresh)).default
  if (source === undefined)
    throw cannotLoad(path, 'There is no default export. Put `export default` before the application.')
  try {
    return { ...built, application: applicationOf(source), source: source as ApplicationSource }
  } catch (error) {
    throw cannotLoad(path, messageOf(error), error)
  }
}

/** The exports of a user's module. Any mistake in it is a `ByzgroveError` of one line that names the file. */
export async function loadModule(path: string): Promise<Record<string, unknown>> {
  return exportsOf((await buildApplication(path)).bundle, false)
}

/** Loads and checks the application that a file exports by default. It fails as {@link loadModule} does. */
export async function loadApplication(path: string): Promise<LoadedApplication> {
  return evaluate(await buildApplication(path), false)
}

/** Runs the same bundle afresh on this thread, so that its module-level values follow the present environment. */
export const reevaluate = (release: Built): Promise<LoadedApplication> => evaluate(release, true)

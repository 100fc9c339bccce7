/**
 * Names the code of an application by the files that it is made from. Their paths are left out, and so is whatever
 * comes with Byzgrove, so neither another folder nor a new release is a change.
 */
import { hash } from 'node:crypto'
import { existsSync, readFileSync } from 'node:fs'
import { dirname, extname, resolve, sep } from 'node:path'
import type { Loader, Metafile } from 'esbuild'
import type { CodeDigests } from '../wire/index.js'
import { inPackage, manifest } from './package.js'

const DIGEST_DIGITS = 16
const LOADERS: Record<string, Loader> = {
  '.ts': 'ts',
  '.mts': 'ts',
  '.cts': 'ts',
  '.tsx': 'tsx',
  '.js': 'js',
  '.mjs': 'js',
  '.cjs': 'js',
  '.jsx': 'jsx',
  '.json': 'json',
}
const STAMP = /^\/\/ Made from code (\w+) (\w+), and unedited if the rest has the digest (\w+)\.\n/

const digestOf = (...texts: string[]): string =>
  hash('sha256', texts.map((text) => hash('sha256', text)).join()).slice(0, DIGEST_DIGITS)

/** As a checkout on any system would have it. */
const textOf = (path: string): string =>
  readFileSync(path, 'utf8')
    .replace(/^\ufeff/, '')
    .replaceAll('\r\n', '\n')

const packageOf = (path: string): string | undefined =>
  /.*\/node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(path.replaceAll(sep, '/'))?.[1]

/** Byzgrove depends on these only to load applications. To one that imports them, they are packages like any other. */
const TOOLS = ['@babel/parser', 'core-js']

export function comesWithByzgrove(path: string): boolean {
  const name = packageOf(path)
  if (path.startsWith(inPackage('dist') + sep) || name === manifest.name) return true
  return name !== undefined && Object.hasOwn(manifest.dependencies, name) && !TOOLS.includes(name)
}

/** An input's name may end in its import's query or attributes. Some, such as data URLs, are no file at all. */
export function fileOf(name: string, folder: string): string | undefined {
  const paths = [name, name.replace(/ with \{.*|[?#][^/]*$/, '')].map((each) => resolve(folder, each))
  return paths.find((path) => existsSync(path))
}

/** The entry first, then its imports in the order written, and last what only a pattern imports. */
function filesOf(entry: string, { inputs, outputs }: Metafile): string[] {
  const isExempt = (name: string): boolean => comesWithByzgrove(resolve(dirname(entry), name))
  const reach = (start: string[], isFollowed: (name: string) => boolean): Set<string> => {
    const names = new Set(start)
    for (const name of names) {
      for (const { path, external } of inputs[name]!.imports)
        if (!external && isFollowed(path)) names.add(path)
    }
    return names
  }
  const first = Object.values(outputs)[0]!.entryPoint!
  const all = Object.keys(inputs).sort()
  const imported = reach([first, ...all.filter(isExempt)], () => true)
  const isOwn = (name: string): boolean => !isExempt(name)
  const names = reach([...reach([first], isOwn), ...all.filter((name) => !imported.has(name))], isOwn)
  return [...names].flatMap((name) => fileOf(name, dirname(entry)) ?? [])
}

/** `metafile` is from a build of `entry` in its own folder. */
export async function digestCode(entry: string, metafile: Metafile): Promise<CodeDigests> {
  const { transform } = await import('esbuild')
  const files = filesOf(entry, metafile).map((path) => ({ path, text: textOf(path) }))
  const [line = '', source, compiled, rest] = STAMP.exec(files[0]!.text) ?? []
  if (rest === digestOf(files[0]!.text.slice(line.length))) return { source: source!, compiled: compiled! }
  const withoutComments = files.map(async ({ path, text }) => {
    const loader = packageOf(path) === undefined ? LOADERS[extname(path)] : undefined
    if (!loader) return text
    // Some syntax compiles only under the project's own options.
    return transform(text, { loader, minifyWhitespace: true, legalComments: 'none' }).then(
      ({ code }) => code,
      () => text,
    )
  })
  return {
    source: digestOf(...files.map(({ text }) => text)),
    compiled: digestOf(...(await Promise.all(withoutComments))),
  }
}

/** Lets a file that was generated from some code pass for that code, as long as it is not edited. */
export const stamped = (text: string, { source, compiled }: CodeDigests): string =>
  `// Made from code ${source} ${compiled}, and unedited if the rest has the digest ${digestOf(text)}.\n${text}`

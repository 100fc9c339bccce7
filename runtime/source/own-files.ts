/**
 * An application's own source is its entry, and whatever that reaches by relative or absolute specifiers. Packages
 * are left out, since they may do more work on their first use than later, and so is all that comes with Byzgrove.
 * Steps are counted in just these files, so this rule is fixed with the protocol level.
 */
import { realpathSync } from 'node:fs'
import { dirname, isAbsolute, resolve, sep } from 'node:path'
import type { Metafile } from 'esbuild'
import { comesWithByzgrove, fileOf } from '../code-digests.js'

const isPath = (specifier: string): boolean => /^\.\.?([/\\]|$)/.test(specifier) || isAbsolute(specifier)

/** An import whose path is computed is listed as a pattern, and the files that it took have no importer. */
function matcherOf(pattern: string): RegExp {
  const escaped = pattern.replaceAll(sep, '/').replace(/[\\^$.+?()[\]{}|]/g, '\\$&')
  const source = escaped.replace(/\*\*\/|\*/g, (stars) => (stars === '*' ? '[^/]*' : '(?:.*/)?'))
  return new RegExp(`^${source}$`, 's')
}

/** The real paths of those files, the entry's first. `metafile` is from a build of `entry` in its own folder. */
export function ownFilesOf(entry: string, { inputs, outputs }: Metafile): string[] {
  const folder = realpathSync(dirname(entry))
  const pathOf = (name: string): string => fileOf(name, folder) ?? ''
  const matching = (pattern: string, importer: string): string[] => {
    const matcher = matcherOf(resolve(dirname(pathOf(importer)), pattern))
    return Object.keys(inputs).filter((name) => matcher.test(pathOf(name).replaceAll(sep, '/')))
  }
  const names = new Set([Object.values(outputs)[0]!.entryPoint!])
  for (const importer of names) {
    for (const { path, original = path, external } of inputs[importer]!.imports) {
      if (!isPath(original) || (external && !path.includes('*'))) continue
      for (const name of external ? matching(path, importer) : [path])
        if (!comesWithByzgrove(pathOf(name))) names.add(name)
    }
  }
  return [...new Set([...names].map(pathOf))].filter((path) => path !== '')
}

import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'

const load = createRequire(import.meta.url)
const MANIFEST = load.resolve('byzgrove/package.json')

export const manifest = load(MANIFEST) as {
  readonly name: string
  readonly version: string
  readonly dependencies: Readonly<Record<string, string>>
}

/** The path of a file of the installed package, whether this code runs from source, `dist` or the bundle. */
export const inPackage = (path: string): string => join(dirname(MANIFEST), path)

import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'

const ROOT = dirname(createRequire(import.meta.url).resolve('byzgrove/package.json'))

/** The path of a file of the installed package, whether this code runs from source, `dist` or the bundle. */
export const inPackage = (path: string): string => join(ROOT, path)

/** A user's module with all it imports, as text. The main thread and every worker run the same text. */
import { ByzgroveError } from '../../base/index.js'
import { guardNodeModules } from './node-guards.js'
import * as authoring from '../../partitions/api.js'

/** How much of the package a bundle imports. A worker starts much sooner if it needs only `authoring`. */
export type ApiPart = 'authoring' | 'whole'

export interface Bundle {
  /** The absolute path of the file it was made from. */
  readonly path: string
  /** An ES module. */
  readonly code: string
  readonly api: ApiPart
}

/** The name of the global symbol under which a bundle finds the running copy of the package. */
export const apiSlot = (part: ApiPart): string => `byzgrove.api.${part}`

export async function loadApi(part: ApiPart): Promise<object> {
  return part === 'authoring' ? { ...authoring, ByzgroveError } : import('../../index.js')
}

let freshRuns = 0

/** Runs the bundle and returns its exports. A thread runs the same text only once, unless it is asked to `afresh`. */
export async function evaluateBundle(
  { code, api }: Bundle,
  { afresh = false } = {},
): Promise<Record<string, unknown>> {
  guardNodeModules()
  Reflect.set(globalThis, Symbol.for(apiSlot(api)), await loadApi(api))
  const text = afresh ? `${code}\n// ${++freshRuns}` : code
  const url = `data:text/javascript;base64,${Buffer.from(text).toString('base64')}`
  return (await import(/* @vite-ignore */ url)) as Record<string, unknown>
}

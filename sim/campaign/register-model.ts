/** What the registers would answer if one machine ran them, one call at a time. */
import type { Model } from '../linearizability/index.js'
import { mix, type Pairs, refusesSwap } from './registers.js'

export type CommandName =
  | 'read'
  | 'stir'
  | 'swap'
  | 'stirEach'
  | 'readEach'
  | 'scan'
  | 'mark'
  | 'viaEffect'
  | 'viaCommand'
  | 'viaSaga'

export interface Input {
  readonly name: CommandName
  readonly tag: number
  readonly keys: readonly number[]
}

/** Pairs are in the order of their keys. A call that was only confirmed has no result to compare. */
export type Output = Pairs | 'unlucky' | 'confirmed'

export const inOrder = (pairs: Pairs): Pairs => pairs.toSorted(([a], [b]) => a - b)

const WRITERS: readonly CommandName[] = ['stir', 'swap', 'stirEach', 'viaEffect', 'viaCommand', 'viaSaga']

export function registerModel(keyCount: number): Model<readonly number[], Input, Output> {
  return {
    initial: () => new Array<number>(keyCount).fill(0),
    step(before, { name, tag, keys }) {
      if (name === 'mark') return { state: before, output: [] }
      const state = [...before]
      if (name === 'swap') {
        const [a, b] = keys.map((key) => before[key]!) as [number, number]
        if (refusesSwap(a, b, tag)) return { state: before, output: 'unlucky' }
        state[keys[0]!] = mix(b, tag)
        state[keys[1]!] = mix(a, tag)
      } else if (WRITERS.includes(name)) for (const key of keys) state[key] = mix(state[key]!, tag)
      return { state, output: inOrder(keys.map((key) => [key, state[key]!])) }
    },
    matches(expected, actual, { name }) {
      if (actual === 'confirmed') return expected !== 'unlucky'
      const shown = (output: Output): string =>
        String(name === 'scan' ? (output as Pairs).filter(([, value]) => value !== 0) : output)
      return shown(expected) === shown(actual)
    },
    footprint: ({ name, keys }) => (WRITERS.includes(name) ? { writes: keys } : { reads: keys }),
    fingerprint: (state) => state.join(),
    describe: ({ name, tag, keys }, output) =>
      `${name}(${tag}, [${keys.join()}]) -> ${JSON.stringify(output)}`,
  }
}

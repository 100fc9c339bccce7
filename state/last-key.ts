import type { StateView } from './view.js'

/**
 * The greatest key from `prefix` up to `end`, between which every key starts with `prefix`. Scans only go forwards,
 * so it is found a byte at a time, each by halving. No two of the scans cover the same keys, since each must step
 * over those that have lately been deleted.
 */
export function lastKeyUnder(state: StateView, prefix: string, end: string): string | undefined {
  let found: string | undefined
  const hasKeyFrom = (from: string): boolean => {
    if (found !== undefined && from <= found) return true
    if (from >= end) return false
    const [first] = state.scan(from, end)
    if (first) found = first[0]
    else end = from
    return first !== undefined
  }
  if (!hasKeyFrom(prefix)) return undefined
  let key = prefix
  while (hasKeyFrom(`${key}\0`)) {
    let byte = 0
    for (let bit = 128; bit > 0; bit >>= 1) if (hasKeyFrom(key + String.fromCharCode(byte | bit))) byte |= bit
    key += String.fromCharCode(byte)
  }
  return key
}

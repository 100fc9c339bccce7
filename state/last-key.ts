import type { StateView } from './view.js'

/**
 * The greatest key from `prefix` up to `end`, between which every key starts with `prefix`. Scans only go forwards, so it is found a byte at a
 * time, each by halving. That takes nine short scans for each byte, however many keys there are.
 */
export function lastKeyUnder(state: StateView, prefix: string, end: string): string | undefined {
  const hasKeyFrom = (from: string): boolean => {
    for (const _entry of state.scan(from, end)) return true
    return false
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

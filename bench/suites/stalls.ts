/** Reads what `stall-probe.ts` writes: lines of a start, an end, and the longest stall between them. */
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { highest } from '../usage.js'

export const stallsFileIn = (folder: string): string => join(folder, 'stalls')

/** The times are those of `Date.now()`. A stall that lies partly between them counts whole. */
export function longestStallMs(folder: string, fromMs: number, toMs: number): number {
  const lines = readFileSync(stallsFileIn(folder), 'latin1').split('\n').slice(0, -1)
  const stalls = lines
    .map((line) => line.split(' ').map(Number) as [number, number, number])
    .flatMap(([startMs, endMs, stallMs]) => (endMs > fromMs && startMs < toMs ? stallMs : []))
  return stalls.length > 0 ? highest(stalls) : NaN
}

/** Ratios between runs that were made side by side, and their spread. */
import { cpuMicrosOf, latencyAt, type Result } from '../measure.js'
import { median } from '../usage.js'

export interface Spread {
  readonly median: number
  readonly least: number
  readonly most: number
}

export type Quantity = 'throughput' | 'latency' | 'cpu'

export interface Gauge {
  readonly name: string
  readonly unit: string
  readonly isBetterHigh: boolean
  readonly read: (result: Result) => number
}

export const GAUGES: Readonly<Record<Quantity, Gauge>> = {
  throughput: { name: 'throughput', unit: '/s', isBetterHigh: true, read: ({ perSecond }) => perSecond },
  latency: {
    name: 'median latency',
    unit: 'ms',
    isBetterHigh: false,
    read: (result) => latencyAt(result, 50),
  },
  cpu: {
    name: 'CPU per command',
    unit: 'µs',
    isBetterHigh: false,
    read: (result) => cpuMicrosOf(result) || NaN,
  },
}

/** If any value could not be measured, then neither can the spread: the rest would be a biased sample. */
export function spreadOf(values: readonly number[]): Spread {
  if (values.length === 0 || !values.every(Number.isFinite)) return { median: NaN, least: NaN, most: NaN }
  return { median: median(values), least: Math.min(...values), most: Math.max(...values) }
}

/** Above 1 if `result` is the better. */
export function ratioOf(quantity: Quantity, result: Result, reference: Result): number {
  const { read, isBetterHigh } = GAUGES[quantity]
  return isBetterHigh ? read(result) / read(reference) : read(reference) / read(result)
}

/** Each run is set against its own neighbour, so that a change in the machine's speed cancels out. */
export const ratiosOf = (
  quantity: Quantity,
  results: readonly Result[],
  references: readonly Result[],
): Spread => spreadOf(results.map((result, place) => ratioOf(quantity, result, references[place]!)))

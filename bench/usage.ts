/** What replicas spent, from their own reports. */
import type { Reading } from './testbeds/testbed.js'

/** The replicas at one moment of a run. */
export interface Sample {
  /** Counted from the end of the warm-up. */
  readonly seconds: number
  readonly answered: number
  readonly readings: readonly Reading[]
}

export interface GroupUsage {
  readonly group: string
  readonly replicas: number
  /** Divided by all the cluster's commands, whether or not they reached this group. */
  readonly cpuMicrosPerCommand: number
  readonly busiestMicrosPerCommand: number
}

/** The highest figures of any replica, at one moment. */
export interface Vitals {
  readonly seconds: number
  readonly residentBytes: number
  /** Resident, less the pages of mapped files. */
  readonly privateBytes: number
  readonly heapBytes: number
  readonly diskBytes: number
  readonly longestStallMs: number
  readonly checkpoints: number
}

const hostFigure = ({ report }: Reading, name: string): number => Number(report.host[name] ?? 0)
export const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0)
export const highest = (values: readonly number[]): number => values.reduce((a, b) => Math.max(a, b), 0)

/** Not a number if there are no values. */
export function median(values: readonly number[]): number {
  const sorted = [...values].sort((a, b) => a - b)
  const at = (place: number): number => sorted[place] ?? NaN
  return (at((sorted.length - 1) >> 1) + at(sorted.length >> 1)) / 2
}

export function vitalsOf({ seconds, readings }: Sample): Vitals {
  const most = (name: string): number => highest(readings.map((reading) => hostFigure(reading, name)))
  return {
    seconds,
    residentBytes: most('residentBytes'),
    privateBytes: most('privateBytes'),
    heapBytes: most('heapBytes'),
    diskBytes: most('diskBytes'),
    longestStallMs: most('longestStallMs'),
    checkpoints: highest(readings.map(({ report }) => report.counters['checkpoint-saved'] ?? 0)),
  }
}

/** Both readings of each replica that ran from the first sample to the last. */
export function spans(first: Sample, last: Sample): [before: Reading, after: Reading][] {
  return last.readings.flatMap((after): [Reading, Reading][] => {
    const before = first.readings.find(({ id }) => id === after.id)
    return before && before.report.host.pid === after.report.host.pid ? [[before, after]] : []
  })
}

/** How much a figure grew on each of those. */
export function growth(
  first: Sample,
  last: Sample,
  figure: (reading: Reading) => number,
): { group: string; amount: number }[] {
  return spans(first, last).map(([before, after]) => ({
    group: after.report.group,
    amount: figure(after) - figure(before),
  }))
}

export function usageOf(first: Sample, last: Sample): GroupUsage[] {
  const commands = last.answered - first.answered
  const spent = commands === 0 ? [] : growth(first, last, (reading) => hostFigure(reading, 'cpuMs'))
  return [...new Set(spent.map(({ group }) => group))].map((group) => {
    const micros = spent.flatMap((each) => (each.group === group ? [(each.amount * 1000) / commands] : []))
    return {
      group,
      replicas: micros.length,
      cpuMicrosPerCommand: sum(micros),
      busiestMicrosPerCommand: highest(micros),
    }
  })
}

/** The commands that all groups have ordered so far, each by its foremost replica. */
export function orderedSoFar(readings: readonly Reading[]): number {
  const most = new Map<string, number>()
  for (const { report } of readings)
    most.set(report.group, Math.max(most.get(report.group) ?? 0, report.counters.commands ?? 0))
  return sum([...most.values()])
}

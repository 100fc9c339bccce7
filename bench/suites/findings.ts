/** A suite's figures, each beside its target. */
import type { Spread } from '../against/ratios.js'
import { hardware } from '../hardware.js'
import { isClean, type Result } from '../measure.js'
import { figure, type Table } from '../output/tables.js'

export interface Target {
  readonly bound: 'at least' | 'at most' | 'under'
  readonly value: number
  /** Reported, and not required. */
  readonly isAim?: boolean
}

export interface Figure {
  readonly case: string
  readonly what: string
  /** Not a number if it could not be measured. */
  readonly measured: number
  readonly unit: string
  readonly target?: Target
  /** Of the ratios, where `measured` is their median. */
  readonly spread?: Spread
  /** What to compare it with. */
  readonly beside?: string
  /** What was measured, where the runs' conditions do not say. */
  readonly how?: string
}

export interface Finding extends Figure {
  /** Absent with no target. */
  readonly met?: boolean
}

export const atLeast = (value: number): Target => ({ bound: 'at least', value })
export const aimAt = (value: number): Target => ({ ...atLeast(value), isAim: true })
export const atMost = (value: number): Target => ({ bound: 'at most', value })
export const under = (value: number): Target => ({ bound: 'under', value })

export const withUnit = (value: number, unit: string): string =>
  Number.isFinite(value) ? `${figure(value)}${/^[/%]/.test(unit) ? '' : ' '}${unit}` : 'not measured'

/** A figure from a run that had errors or wrong answers meets no target. */
export function judge(found: Figure, basis: readonly Result[]): Finding {
  const { target, measured } = found
  if (!target) return found
  const { bound, value } = target
  const within =
    bound === 'at least' ? measured >= value : bound === 'at most' ? measured <= value : measured < value
  return { ...found, met: within && Number.isFinite(measured) && basis.every(isClean) }
}

export function findingsTable(suite: string, findings: readonly Finding[]): Table {
  const rows = findings.map(({ target, unit, met, ...found }) => [
    ...[found.case, found.what, withUnit(found.measured, unit)],
    target ? `${target.isAim ? 'aim:' : target.bound} ${withUnit(target.value, unit)}` : '',
    met === undefined ? '' : met ? 'met' : target?.isAim ? 'short' : 'missed',
    found.beside ?? '',
  ])
  const notes = [...new Set(findings.flatMap(({ how }) => how ?? []))].map((how) => {
    const cases = new Set(findings.flatMap((found) => (found.how === how ? [found.case] : [])))
    return `${[...cases].join(', ')}: ${how}`
  })
  return {
    title: `Suite: ${suite}`,
    rows: [['case', 'figure', 'measured', 'target', 'verdict', 'beside'], ...rows],
    notes: [...notes, `hardware: ${hardware()}`],
  }
}

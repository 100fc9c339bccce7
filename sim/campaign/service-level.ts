/** How well correct clients must be served while the network is calm, whatever the faulty parties do. */
import type { RoleName } from '../roles/index.js'
import type { Scenario } from './scenario.js'
import { Violation } from './violation.js'

/** One call. It has no end and no code while it is unanswered. */
export interface Timing {
  readonly name: string
  readonly startMs: number
  readonly endMs?: number
  readonly code?: string
}

export interface Service {
  readonly longestMs: number
  /** Of the calls that ended in the last part of the calm, by when faulty primaries have had time to be replaced. */
  readonly medianMs: number
  /** Those of them that ran, as a share of what the clients would have made of a group with no faults. */
  readonly throughput: number
}

const MEASURED_SHARE = 0.4
/** The codes of calls that have run. */
const SERVED = ['answered', 'unlucky']
/** These may stay primary for good, since they delay each batch by less than would count as late. */
const DELAYING_ROLES: readonly RoleName[] = ['dawdler', 'stuffer']

const BOUNDS = {
  hostileClientsOnly: { longestMs: 2500, medianMs: 150, throughput: 0.5 },
  usual: { longestMs: 10_000, medianMs: 150, throughput: 0.5 },
  delayed: { longestMs: 10_000, medianMs: 2000, throughput: 0.1 },
} as const

/** Call it as the calm ends. */
export function serviceOf({ steady, clients }: Scenario, timings: readonly Timing[]): Service {
  const { calmMs, paceMs } = steady!
  const latencyOf = ({ startMs, endMs = calmMs }: Timing): number => endMs - startMs
  const measured = timings.filter(({ endMs = calmMs }) => endMs >= calmMs * (1 - MEASURED_SHARE))
  const served = measured.filter(({ code = '' }) => SERVED.includes(code))
  return {
    longestMs: Math.max(...timings.map(latencyOf)),
    medianMs: measured.map(latencyOf).sort((a, b) => a - b)[measured.length >> 1]!,
    throughput: served.length / ((clients * calmMs * MEASURED_SHARE) / paceMs),
  }
}

export function checkService(
  { longestMs, medianMs, throughput }: Service,
  roles: ReadonlySet<RoleName>,
): void {
  const isDelayed = DELAYING_ROLES.some((role) => roles.has(role))
  const bounds = roles.size === 0 ? BOUNDS.hostileClientsOnly : BOUNDS[isDelayed ? 'delayed' : 'usual']
  if (longestMs > bounds.longestMs)
    throw new Violation('latency', `a call waited ${Math.round(longestMs)} ms on a calm network`)
  if (throughput < bounds.throughput)
    throw new Violation(
      'throughput',
      `${Math.round(100 * throughput)}% of the load was served on a calm network`,
    )
  if (medianMs > bounds.medianMs)
    throw new Violation('latency', `the median call took ${Math.round(medianMs)} ms on a calm network`)
}

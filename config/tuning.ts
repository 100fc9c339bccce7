/** Which tuning can work. The cluster file, the command line and the log all ask here. */
import { MAX_MESSAGE_BYTES } from '../base/index.js'
import { WINDOW_INTERVALS } from '../bft/limits.js'
import type { Tuning } from './cluster.js'

const HOUR_MS = 3_600_000

export const TUNING_RANGES: Record<keyof Tuning, readonly [least: number, most: number]> = {
  viewTimeoutMs: [100, HOUR_MS / 6],
  readTimeoutMs: [100, HOUR_MS],
  sessionTimeoutMs: [1000, 168 * HOUR_MS],
  checkpointBatches: [2, 4096],
  checkpointBytes: [4096, 2 ** 30],
  maxUnsettled: [1, 65_536],
}

export const TUNING_NAMES = Object.keys(TUNING_RANGES) as readonly (keyof Tuning)[]

/** A view change carries a certificate for each batch of the window, and must fit one message. */
export const mostCheckpointBatches = (replicas: number): number =>
  Math.floor(MAX_MESSAGE_BYTES / (WINDOW_INTERVALS * (40 + 70 * replicas)))

/** Why a group of this many replicas cannot run with this tuning, if it cannot. */
export function faultOfTuning(tuning: Tuning, replicas: number): string | undefined {
  for (const name of TUNING_NAMES) {
    const [least, most] = TUNING_RANGES[name]
    if (tuning[name] < least || tuning[name] > most) return `${name} must be from ${least} to ${most}.`
  }
  const most = mostCheckpointBatches(replicas)
  if (tuning.checkpointBatches <= most) return undefined
  return `With ${replicas} replicas in a group, a view change would be too large to send. checkpointBatches must be ${most} or less.`
}

/**
 * A change needs a session too, so one that makes sessions expire before their first call could never be undone.
 * A faulty primary can move the log's clock by 20 s.
 */
const LEAST_TUNED_SESSION_MS = 60_000

/** As {@link faultOfTuning}, for a running cluster. */
export function faultOfRetuning(inForce: Tuning, wanted: Tuning, replicas: number): string | undefined {
  if (wanted.sessionTimeoutMs < Math.min(inForce.sessionTimeoutMs, LEAST_TUNED_SESSION_MS))
    return `While the cluster runs, sessionTimeoutMs cannot be lowered below ${LEAST_TUNED_SESSION_MS}.`
  return faultOfTuning(wanted, replicas)
}

/** The settings in which two tunings differ. */
export const differingTuning = (a: Tuning, b: Tuning): (keyof Tuning)[] =>
  TUNING_NAMES.filter((name) => a[name] !== b[name])

/** Which tuning can work. The cluster file, the command line and the log all ask here. */
import { MAX_MESSAGE_BYTES } from '../base/index.js'
import { WINDOW_INTERVALS } from '../bft/limits.js'
import { BODY_TUNING_NAMES, type BodyTuningName, faultOfBodyTuning } from './body-tuning.js'
import type { Tuning } from './cluster.js'

const HOUR_MS = 3_600_000

/** The settings that every cluster has, at every protocol level. */
export type BaseTuningName = Exclude<keyof Tuning, BodyTuningName>

export const TUNING_RANGES: Record<BaseTuningName, readonly [least: number, most: number]> = {
  viewTimeoutMs: [100, HOUR_MS / 6],
  readTimeoutMs: [100, HOUR_MS],
  sessionTimeoutMs: [1000, 168 * HOUR_MS],
  checkpointBatches: [2, 4096],
  checkpointBytes: [4096, 2 ** 30],
  maxUnsettled: [1, 65_536],
}

export const BASE_TUNING_NAMES = Object.keys(TUNING_RANGES) as readonly BaseTuningName[]
export const TUNING_NAMES: readonly (keyof Tuning)[] = [...BASE_TUNING_NAMES, ...BODY_TUNING_NAMES]

/** A view change carries a certificate for each batch of the window, and must fit one message. */
export const mostCheckpointBatches = (replicas: number): number =>
  Math.floor(MAX_MESSAGE_BYTES / (WINDOW_INTERVALS * (40 + 70 * replicas)))

/** Why a group of this many replicas cannot run with this tuning, if it cannot. */
export function faultOfTuning(tuning: Tuning, replicas: number): string | undefined {
  for (const name of BASE_TUNING_NAMES) {
    const [least, most] = TUNING_RANGES[name]
    if (tuning[name] < least || tuning[name] > most) return `${name} must be from ${least} to ${most}.`
  }
  const most = mostCheckpointBatches(replicas)
  if (tuning.checkpointBatches <= most) return faultOfBodyTuning(tuning)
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
  const unset = BODY_TUNING_NAMES.find((name) => inForce[name] !== undefined && wanted[name] === undefined)
  return unset ? `${unset} is set, and cannot be unset.` : faultOfTuning(wanted, replicas)
}

/** The settings to which a cluster file gives another value than the one in force. */
export const differingTuning = (inForce: Tuning, inFile: Tuning): (keyof Tuning)[] =>
  TUNING_NAMES.filter((name) => inFile[name] !== undefined && inFile[name] !== inForce[name])

const WHEN_ABSENT: Partial<Record<keyof Tuning, string>> = {
  maxSteps: 'no limit',
  timeZone: "each host's own",
  locale: "each host's own",
}

/** A setting that is in force, in words. */
export const describeSetting = (inForce: Tuning, name: keyof Tuning): string =>
  String(inForce[name] ?? WHEN_ABSENT[name])

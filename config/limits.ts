import { ORDERING_LIMITS, type OrderingLimits } from '../bft/index.js'
import { PARCEL_TARGET_BYTES } from '../byzcast/index.js'

/**
 * Limits that a run reaches only under heavy load. No cluster file can set them. A simulation shrinks them, for every
 * party alike, so that a short run meets them.
 */
export interface Limits extends OrderingLimits {
  /** Sessions at a group, and of one key there. */
  readonly sessions: number
  readonly sessionsPerKey: number
  /** Ended sessions of which a group remembers what they never ran. */
  readonly endedSessions: number
  /** Calls that a group keeps a record of for retries, and those of one key. */
  readonly calls: number
  readonly callsPerKey: number
  /** The answers that a group keeps for retries. Beyond this, only the outcomes of some are kept. */
  readonly answerBytes: number
  /** A parcel stops growing here, but always takes its first item. */
  readonly parcelBytes: number
  /** Links to its dependencies that a command may always make, and those that a group has to spare. */
  readonly ownLinks: number
  readonly spareLinks: number
}

export const DEFAULT_LIMITS: Limits = {
  sessions: 65_536,
  sessionsPerKey: 1024,
  endedSessions: 65_536,
  calls: 1024 * 1024,
  callsPerKey: 128 * 1024,
  answerBytes: 64 * 1024 * 1024,
  parcelBytes: PARCEL_TARGET_BYTES,
  ...ORDERING_LIMITS,
  ownLinks: 16,
  spareLinks: 128 * 1024,
}

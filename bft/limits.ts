import { MAX_MESSAGE_BYTES, TICK_MS } from '../base/index.js'

const MIB = 1024 * 1024

export const MAX_ENTRY_BYTES = 5 * MIB
/** A batch stops growing here, but always takes its first entry. */
export const BATCH_TARGET_BYTES = MIB / 4
/** The same when such batches would overflow the pipeline. Each is applied in one turn, so short is better. */
export const FULL_BATCH_BYTES = MIB
export const MAX_BATCH_ENTRIES = 4096
export const MAX_BATCH_BYTES = MAX_ENTRY_BYTES + 1024
export const MAX_SUMMARY_BYTES = 64 * 1024

/** Batches that a primary may have proposed and not yet seen decided. */
export const PIPELINE_BATCHES = 8
/** With a batch in flight, the next waits for it or for a tick, unless this much has gathered. */
export const EAGER_BATCH_BYTES = 64 * 1024
/** A replica votes no further than this past what it knows is decided. Recovery relies on it. */
export const LOOKAHEAD_BATCHES = 32

/** The high watermark, in checkpoint intervals above the low one. */
export const WINDOW_INTERVALS = 4
/** The primary stops one interval short, since backups may learn of a stable checkpoint after it. */
export const PROPOSAL_INTERVALS = 3
export const MAX_WINDOW_BATCHES = 16_384
/**
 * A new view must fit one message. Where two steps can decide, it has for each position a certificate and a quorum's
 * ballots. That shortens the window only at the longest intervals, and by under a quarter.
 */
export const longestTwoStepWindow = (quorum: number): number =>
  Math.floor((MAX_MESSAGE_BYTES - 2 * MAX_SUMMARY_BYTES) / (48 + 116 * quorum))

/** For how long a commit may be held back: so many rounds and a little, up to a limit. A wait in vain counts `penalty` times more. */
export const HELD_COMMIT = { rounds: 2, slackMs: 2, mostMs: 100, penalty: 2 } as const
/** The bounds on the time that holding commits back has saved, on balance. */
export const UNANIMITY_BALANCE_MS = { least: -200, most: 50 } as const

/** How far the time on a fresh proposal may be from a backup's own. */
export const MAX_CLOCK_SKEW_MS = 10_000

/** Entries waiting to be ordered: from one source, and from all clients together. */
export const SOURCE_LIMIT = { entries: 1024, bytes: 2 * MAX_ENTRY_BYTES } as const
export const POOL_LIMIT = { entries: 65_536, bytes: 64 * MIB } as const

/** The limits that a host may lower. */
export interface OrderingLimits {
  /** Entries that wait to be ordered, of all sources that are not reserved, and of each. */
  readonly requests: number
  readonly requestsPerKey: number
  /** Entries that a primary may have proposed and not yet seen decided, apart from its last top-up. */
  readonly undecided: number
  /** Entries that a backup has voted for and not applied. Past this it holds its next vote back. */
  readonly unapplied: number
}

export const ORDERING_LIMITS: OrderingLimits = {
  requests: POOL_LIMIT.entries,
  requestsPerKey: SOURCE_LIMIT.entries,
  undecided: MAX_BATCH_ENTRIES / 2,
  unapplied: 2 * MAX_BATCH_ENTRIES,
}

/** What a backup has forwarded and is timing, but at least one entry. One top-up takes it all. */
export const FORWARD_LIMIT = { entries: 64, bytes: MIB } as const
/** A full batch takes more from reserved sources until it has this much, so that it holds all that a backup is timing. */
export const TOP_UP_LIMIT = { entries: 4 * FORWARD_LIMIT.entries, bytes: FORWARD_LIMIT.bytes + 1024 } as const
/** What a primary takes from one backup in a tick: a correct one's most, twice in case two ticks bunch. */
export const FORWARDED_PER_TICK = 2 * FORWARD_LIMIT.entries
/** What a backup forwards without waiting for its tick. A correct primary has it already, so the copy must be cheap. */
export const EAGER_FORWARD_BYTES = 16 * 1024
/**
 * A correct primary orders a forwarded entry within this many batches: those in flight, and two for each top-up ahead.
 * It takes longer only if more channels than members each have a whole top-up waiting.
 */
export const batchesToOrderIn = (members: number): number => PIPELINE_BATCHES + 2 * members
/**
 * And as a rule behind no more entries than this, in lots of what it may have undecided: one that the backup has yet to
 * see decided, one proposed while the entry travels, and two while it takes its turn. Checking those takes about half a
 * second. Each member past the fourth adds two, since its top-up may come first. A timeout of more than a second allows
 * for slower travel, and so for more.
 */
export function entriesToOrderIn(
  members: number,
  { undecided }: OrderingLimits,
  timeoutTicks: number,
): number {
  const lots = 4 + 2 * Math.max(0, members - 4)
  return lots * (undecided + TOP_UP_LIMIT.entries) * Math.max(1, (timeoutTicks * TICK_MS) / 1000)
}

/** A vouch counts only if it came this near to when the batch was accepted. */
export const VOUCH_TICKS = 20

export const HEARTBEAT_TICKS = 5
/** A view timeout grows to this many times its setting, or to the ticks below if that is longer. */
export const MAX_BACKOFF = 8
/** However short the setting, a group must get to decide, since only the log can change it. */
export const LEAST_LONGEST_TIMEOUT_TICKS = 160
/** However long the setting, an epoch's first primary gets only this long if it has sent no heartbeat. */
export const UNHEARD_TIMEOUT_TICKS = 40
/** Decided batches sent in answer to one request. */
export const FETCH_LIMIT = { batches: 32, bytes: 2 * MIB, perTick: 4 } as const
/** The wait before one peer is asked again for batches, if the last request brought nothing new. */
export const FETCH_BACKOFF_TICKS = { least: 2, most: 40 } as const
/** The wait before a primary resends bodies to one peer again, and how much it then sends, but at least one. */
export const RESEND_BACKOFF_TICKS = { least: 10, most: 160 } as const
export const RESENT_BYTES = BATCH_TARGET_BYTES
/** A body or an entry of this size costs a link little more than a vote, and so is repeated as freely. */
export const SMALL_BYTES = 2048
/** Checkpoint votes kept for each member. */
export const CHECKPOINT_VOTES = 8
export const BODY_CACHE_BYTES = 8 * MIB
/** What may wait for a slow disk. Past it the replica pauses, and later catches up like any other. */
export const UNSYNCED_LIMIT = { items: 16_384, bytes: 32 * MIB } as const

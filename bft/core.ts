import { type Cancel, Quota } from '../base/index.js'
import type { Committee, Keyring, Tally } from '../crypto/index.js'
import { Backlog } from './backlog.js'
import { Backoff } from './backoff.js'
import type { Evidence, Phase, VotePurpose } from './certificates.js'
import type { Journal } from './journal.js'
import {
  FETCH_BACKOFF_TICKS,
  FETCH_LIMIT,
  longestTwoStepWindow,
  LOOKAHEAD_BATCHES,
  type OrderingLimits,
  PROPOSAL_INTERVALS,
  WINDOW_INTERVALS,
} from './limits.js'
import type { Ballot, Certificate, Checkpoint, ConsensusMessage, MessageOf, Vote } from './messages.js'
import type { Assignment } from './new-view.js'
import { Pool, type PooledEntry } from './pool.js'
import { primaryOf } from './primary.js'

/** Things worth a log line or a counter. */
export type ConsensusEvent =
  | 'primary-suspected'
  | 'primary-slow'
  | 'primary-unfair'
  | 'view-change-started'
  | 'view-installed'
  | 'view-carried-prepared'
  | 'view-carried-accepted'
  | 'view-filled-gap'
  | 'decided-unanimously'
  | 'decided-by-help'
  | 'commit-released'
  | 'vote-withheld'
  | 'votes-resent'
  | 'body-resent'
  | 'batch-fetched'
  | 'body-fetched'
  | 'clock-disagrees'
  | 'recovery-started'
  | 'recovery-finished'

/** What the core needs from the replica around it. Peers are named by their place in the committee. */
export interface ConsensusHost {
  readonly committee: Committee
  readonly keyring: Keyring
  readonly journal: Journal
  /** The position at which this committee took over. It needs no certificate. */
  readonly start: number
  /** The position that the host's state already includes. */
  readonly applied: number
  /** The place of view 0's primary, which differs between groups in case they share hosts. */
  readonly firstPrimary: number
  readonly checkpointInterval: number
  readonly viewTimeoutTicks: number
  readonly limits: OrderingLimits
  /** Whether the prepares of all members decide a batch. It must be the same on every member. */
  readonly decidesInTwoSteps: boolean
  /** Unpredictable, and new for each start of the process. */
  readonly nonce: Uint8Array
  now(): number
  /** Whether the host has enough to execute for now, so that entries may as well gather for a tick. */
  isBusy?(): boolean
  /** Whether the host applies batches as they come, and tells of it. Not while it fetches state or replays its log. */
  isApplying?(): boolean
  /** Asked by the primary of each batch that it proposes: an entry to put first, of at most 16 bytes for each. */
  prefaceOf?(position: number, entries: readonly Pick<PooledEntry, 'bytes' | 'own'>[]): Uint8Array | undefined
  /**
   * Present if members share the checking of entries. `good` must mean the same on every member, whatever its state.
   * `own` marks one that this replica submitted.
   */
  checkEntry?(bytes: Uint8Array, own: boolean): 'good' | 'bad' | 'not-shared'
  defer(action: () => void): void
  after(delayMs: number, action: () => void): Cancel
  send(to: readonly number[], message: ConsensusMessage): void
  /** More batches can be read. Called in the midst of the protocol, so the host must defer its work. */
  onDecided(): void
  onStable(checkpoint: Checkpoint): void
  onEvidence(evidence: Evidence): void
  onEvent(event: ConsensusEvent): void
}

/** A vote's signature is checked only when the vote would complete a quorum. */
export interface HeldVote {
  readonly vote: Vote
  /** What it turned out to be signed for. */
  signed: VotePurpose | undefined
}

export interface HeldVouch extends Pick<MessageOf<'vouch'>, 'digest' | 'good'> {
  readonly atTick: number
}

/** What is known of one position in the log. */
export class Slot {
  /** The batch this replica last voted to prepare. */
  accepted: Ballot | undefined
  /** Whether that prepare is firm. */
  isFirm = false
  /** The time in that batch, if it was proposed afresh. */
  time: number | undefined
  acceptedAtTick = 0
  acceptedAtMs = 0
  /** The same as `accepted`, once that is on disk, if it is firm. */
  synced: Ballot | undefined
  /** What the view began with here, while this replica needs its body in order to vote. */
  awaitedBody: Assignment | undefined
  /** A sound proposal that waits for room in the backlog. */
  withheld: { readonly ballot: Ballot; readonly time: number; readonly entries: number } | undefined
  /** How many entries this replica put in the batch, if it proposed one here. */
  proposedEntries = 0
  prepared: Certificate | undefined
  /** Since when it has been both prepared and synced, and so has waited only for others. */
  waitsSinceMs: number | undefined
  /** It is prepared, and has cast no commit. */
  isCommitHeld = false
  cancelRelease: Cancel | undefined
  decision: Certificate | undefined
  /** The peers that have been sent the decision in place of that commit. */
  helped: Set<number> | undefined
  /** Which entries of the decided batch this replica had submitted itself. */
  own: readonly boolean[] = []
  /** The view in which each peer was last shown the primary's vote. */
  disputed: Map<number, number> | undefined
  /** The peers that have been sent its proposal a second time. */
  resentTo: Set<number> | undefined
  /** Each member's vote in the highest view it has voted in. */
  readonly votes: Record<Phase, Tally<HeldVote>>
  readonly vouches: Tally<HeldVouch>

  constructor(
    readonly position: number,
    committee: Committee,
  ) {
    this.votes = { prepare: committee.tally(), commit: committee.tally() }
    this.vouches = committee.tally()
  }
}

/** The state that the parts of the protocol share. */
export class Core {
  readonly place: number
  readonly others: readonly number[]
  readonly window: number
  readonly pool: Pool
  readonly backlog: Backlog
  readonly slots = new Map<number, Slot>()
  /** The last status from each peer. A faulty one may say anything. */
  readonly statuses: Tally<MessageOf<'status'>>
  /** Requests for batches and for bodies, which draw on one quota. */
  readonly fetchesServed = new Quota<number>(FETCH_LIMIT.perTick)
  readonly fetchesMade = new Backoff(FETCH_BACKOFF_TICKS)
  ticks = 0
  view = 0
  /** False from leaving a view until the next one is installed. */
  active = true
  /** False while this replica may have lost votes that it cast. */
  voter = false
  stable: Checkpoint | undefined
  /** Every batch up to here is decided and at hand, or is covered by the host's state. */
  decided: number
  /** Counts the entries that are decided while any waits in the pool. */
  decidedEntries = 0
  /** Slots up to here have been dropped. */
  truncatedAt: number
  /** A batch above this position cannot have been decided with this replica's vote. */
  highestBacked = 0

  constructor(readonly host: ConsensusHost) {
    const { committee, keyring } = host
    this.place = committee.placeOf(keyring.publicKey)!
    this.others = committee.keys.map((_, place) => place).filter((at) => at !== this.place)
    this.pool = new Pool(host.limits)
    this.statuses = committee.tally()
    const longest = host.decidesInTwoSteps ? longestTwoStepWindow(committee.quorum) : Infinity
    this.window = Math.min(WINDOW_INTERVALS * host.checkpointInterval, longest)
    this.decided = Math.max(host.start, host.applied)
    this.backlog = new Backlog(host.limits.unapplied, this.decided)
    this.truncatedAt = host.start
  }

  /** The low watermark. */
  get low(): number {
    return this.stable?.position ?? this.host.start
  }

  /** Everything up to here is decided, whether or not this replica holds it. */
  get frontier(): number {
    return Math.max(this.decided, this.low)
  }

  get lastVotable(): number {
    return Math.min(this.low + this.window, this.frontier + LOOKAHEAD_BATCHES)
  }

  get lastProposable(): number {
    return this.low + Math.min(PROPOSAL_INTERVALS * this.host.checkpointInterval, this.window)
  }

  get primary(): number {
    return this.primaryOf(this.view)
  }

  primaryOf(view: number): number {
    return primaryOf(view, this.host.committee, this.host.firstPrimary)
  }

  slot(position: number): Slot {
    let slot = this.slots.get(position)
    if (!slot) this.slots.set(position, (slot = new Slot(position, this.host.committee)))
    return slot
  }

  /** The replica has cast a firm prepare, or is prepared and so may commit. */
  onBacked(position: number): void {
    this.highestBacked = Math.max(this.highestBacked, position)
  }

  /** Sends once the journal holds everything that the message may rest on. */
  sendDurably(to: readonly number[], message: ConsensusMessage): void {
    this.host.journal.afterSync(() => this.host.send(to, message))
  }
}

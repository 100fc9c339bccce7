import { assert, Quota } from '../base/index.js'
import { decode } from '../codec/index.js'
import { Agreement } from './agreement.js'
import { Bodies, type Decision } from './bodies.js'
import { Checkpoints } from './checkpoints.js'
import { type ConsensusEvent, type ConsensusHost, Core } from './core.js'
import type { JournalRecord } from './journal.js'
import { FORWARDED_PER_TICK, HEARTBEAT_TICKS, MAX_ENTRY_BYTES } from './limits.js'
import { batchCodec, type Checkpoint, type ConsensusMessage, type MessageOf } from './messages.js'
import type { Submission } from './pool.js'
import { Recovery } from './recovery.js'
import { Repair } from './repair.js'
import { Views } from './views.js'
import { Vouching } from './vouching.js'
import { Watchdog } from './watchdog.js'

/** A decided batch. Its entries are as the primary sent them, so the host must check each. */
export interface Batch {
  readonly position: number
  readonly digest: Uint8Array
  /** The primary's clock, or 0 in a batch that fills a gap. */
  readonly time: number
  readonly entries: readonly {
    readonly bytes: Uint8Array
    /** This replica submitted it. */
    readonly own: boolean
    /** Its signatures need no further check. */
    readonly isChecked: boolean
  }[]
}

export function batchOf(
  { certificate, body }: Decision,
  own: readonly boolean[] = [],
  isGood?: (index: number) => boolean,
): Batch {
  const { time, entries } = decode(batchCodec, body)
  const marked = entries.map((bytes, index) => ({
    bytes,
    own: own[index] === true,
    isChecked: own[index] === true || isGood?.(index) === true,
  }))
  const { position, digest } = certificate
  return { position, digest, time, entries: marked.filter(({ bytes }) => bytes.length > 0) }
}

/** One replica's part in ordering entries, for one epoch of one group. */
export class Consensus {
  private readonly core: Core
  private readonly bodies: Bodies
  private readonly vouching: Vouching
  private readonly agreement: Agreement
  private readonly checkpoints: Checkpoints
  private readonly views: Views
  private readonly watchdog: Watchdog
  private readonly repair: Repair
  private readonly recovery: Recovery
  private readonly helpedAtTick = new Map<number, number>()
  private readonly forwarded = new Quota<number>(FORWARDED_PER_TICK)

  constructor(private readonly host: ConsensusHost) {
    const core = (this.core = new Core(host))
    this.bodies = new Bodies(core, () => {
      this.agreement.advance()
      host.onDecided()
    })
    this.vouching = new Vouching(core)
    this.agreement = new Agreement(core, this.bodies, this.vouching, {
      onProgress: () => {
        this.views.backoff = 1
        this.recovery.assist()
        host.onDecided()
      },
      onEquivocation: (signer) => signer === core.primary && this.views.suspect(),
    })
    this.checkpoints = new Checkpoints(core, () => this.agreement.advance())
    this.views = new Views(core, {
      onWish: () => this.sendStatus(core.others),
      onStable: (checkpoint) => this.checkpoints.adopt(checkpoint),
      onInstalled: (assignments) => {
        core.pool.restart()
        this.watchdog.reset()
        this.agreement.begin(assignments)
      },
    })
    this.watchdog = new Watchdog(core, this.views)
    this.repair = new Repair(core, this.agreement, this.bodies, (peer) => this.sendStatus([peer]))
    this.recovery = new Recovery(core, this.checkpoints, this.views)
    for (const record of host.journal.open()) this.restore(record)
    core.voter = host.journal.isVoter
    if (!core.voter) host.onEvent('recovery-started')
    this.views.resume()
    this.agreement.advance()
  }

  get view(): number {
    return this.core.view
  }

  /** The place of the current view's primary. */
  get primary(): number {
    return this.core.primary
  }

  get isChangingView(): boolean {
    return !this.core.active
  }

  get decidesInTwoSteps(): boolean {
    return this.host.decidesInTwoSteps
  }

  get isVoter(): boolean {
    return this.core.voter
  }

  get decided(): number {
    return this.core.decided
  }

  get stable(): Checkpoint | undefined {
    return this.core.stable
  }

  /** No batch above this position can have been decided with this replica's vote, in any view or earlier run. */
  get highestBacked(): number {
    return Math.max(this.core.highestBacked, this.core.frontier)
  }

  get isWindowFull(): boolean {
    return this.core.frontier >= this.core.lastProposable
  }

  /** No life of this replica has been given a batch beyond this position, unless its votes were lost. */
  get reach(): number {
    return Math.max(this.host.journal.durableUpTo, this.core.frontier)
  }

  get sizes(): { pool: number; slots: number } {
    return { pool: this.core.pool.size, slots: this.core.slots.size }
  }

  /** Ask before spending time on checking an entry. */
  hasRoomFor(submission: Submission): boolean {
    return this.core.pool.hasRoom(submission)
  }

  /** Whether submitting the entry again would gain nothing, because it has yet to be applied. */
  isUnderWay(id: string): boolean {
    return this.core.pool.isUnderWay(id)
  }

  /** The host has applied the batches up to `position`. */
  onApplied(position: number): void {
    this.core.pool.onApplied(position)
    this.core.backlog.onApplied(position)
    this.agreement.releaseVotes()
  }

  /** Offers an entry for ordering. It is dropped if its source has too many waiting. */
  submit(submission: Submission): void {
    assert(submission.bytes.length <= MAX_ENTRY_BYTES, 'an entry fits a batch')
    this.core.pool.add(submission)
    this.agreement.proposeSoon()
  }

  /** For a backup that has submitted what only the primary should have been sent: the sender may be ignored there. */
  forwardSoon(): void {
    this.watchdog.forwardSoon()
  }

  /** The host has found fault with the batches of this view's primary. */
  suspect(reason: ConsensusEvent): void {
    const { core } = this
    if (!core.active || core.primary === core.place) return
    this.host.onEvent(reason)
    this.views.suspect()
  }

  /** Call when the host may have stopped being busy. */
  nudge(): void {
    if (this.core.pool.hasWaiting) this.agreement.proposeSoon()
  }

  decisionAt(position: number): Decision | undefined {
    return this.bodies.decisionAt(position)
  }

  /** A batch waits until the disk shows that the log has got so far. As a rule, the vote for it has seen to that. */
  batchAt(position: number): Batch | undefined {
    const { journal } = this.host
    const decision = this.decisionAt(position)
    if (decision && position > journal.durableUpTo) return void journal.afterSync(() => this.host.onDecided())
    const slot = this.core.slots.get(position)!
    return decision && batchOf(decision, slot.own, this.vouching.findingsIn(slot))
  }

  /** Votes for the host's state after the batch at `position`. */
  checkpoint(position: number, summary: Uint8Array): void {
    this.checkpoints.vote(position, summary)
  }

  /** The members that have signed another state than this one at its position. */
  dissentersFrom(own: Pick<Checkpoint, 'position' | 'summary'>): number[] {
    return this.checkpoints.dissentersFrom(own)
  }

  /** Takes a stable checkpoint that the host learned of by other means. */
  offer(checkpoint: Checkpoint): void {
    this.checkpoints.offer(checkpoint)
  }

  /** Drops the log up to a stable position, whose state the host holds or will fetch. */
  truncate(position: number): void {
    const { core } = this
    assert(position <= core.low, 'the log is truncated only below a stable checkpoint')
    if (position <= core.truncatedAt) return
    core.truncatedAt = position
    if (position > core.decided) {
      // The batches skipped may hold entries that the pool has yet to see decided.
      core.decided = position
      core.pool.restart()
      this.watchdog.reset()
    }
    core.pool.onApplied(position)
    core.backlog.onApplied(position)
    for (const at of core.slots.keys()) if (at <= position) core.slots.delete(at)
    this.host.journal.truncate(position, [this.views.record, { kind: 'stable', checkpoint: core.stable! }])
    this.agreement.advance()
  }

  receive(from: number, message: ConsensusMessage): void {
    const { core, agreement, bodies, repair } = this
    if (from === core.place || this.host.journal.isCongested) return
    switch (message.kind) {
      case 'propose':
        return agreement.onPropose(from, message)
      case 'prepare':
      case 'commit':
        return agreement.onVote(message.kind, from, message)
      case 'dispute':
        return agreement.onDispute(message)
      case 'decision':
        return agreement.onDecision(message)
      case 'vouch':
        return this.vouching.onVouch(from, message)
      case 'forward':
        return this.onForward(from, message.entries)
      case 'status':
        return this.onStatus(from, message)
      case 'checkpoint':
        return this.checkpoints.onVote(from, message)
      case 'stable':
        return this.offer(message.checkpoint)
      case 'view-change':
        return this.views.onViewChange(from, message)
      case 'new-view':
        return this.views.onNewView(from, message)
      case 'fetch':
        return repair.onFetch(from, message)
      case 'decided':
        return repair.onDecided(from, message)
      case 'fetch-body':
        return bodies.onFetch(from, message)
      case 'body':
        return bodies.take(from, message.position, message.body)
      case 'recover':
        return this.recovery.onRecover(from, message)
      case 'horizon':
        return this.recovery.onHorizon(from, message)
    }
  }

  tick(): void {
    const { core } = this
    if (this.host.journal.isCongested) return
    core.ticks++
    this.forwarded.tick()
    core.fetchesServed.tick()
    if (this.recovery.tick()) this.agreement.advance()
    this.recovery.assist()
    this.views.tick()
    this.watchdog.tick()
    this.bodies.tick()
    this.repair.tick()
    this.agreement.tick()
    if (core.ticks % HEARTBEAT_TICKS === 1) this.sendStatus(core.others)
  }

  /**
   * The primary orders these unchecked, so no difference of opinion on an entry can unseat it. Every
   * replica then has to check them, so a backup gets only so many.
   */
  private onForward(from: number, entries: readonly Uint8Array[]): void {
    const { core } = this
    if (core.primary !== core.place || !core.active || !this.forwarded.take(from, entries.length)) return
    for (const bytes of entries) core.pool.addForwarded(bytes, from)
    this.agreement.proposeSoon()
  }

  private onStatus(from: number, status: MessageOf<'status'>): void {
    const { core } = this
    core.statuses.add(from, status)
    this.views.onStatus(from, status)
    this.checkpoints.onStatus(from, status)
    this.repair.onStatus(from, status)
    if (core.ticks - (this.helpedAtTick.get(from) ?? -Infinity) < HEARTBEAT_TICKS - 1) return
    this.helpedAtTick.set(from, core.ticks)
    this.checkpoints.inform(from, status)
    this.views.inform(from, status)
    this.repair.resendVotes(from, status)
  }

  private sendStatus(to: readonly number[]): void {
    const { view, active, decided, low: stable, voter } = this.core
    const recoveringTo = voter ? undefined : this.recovery.target
    this.core.sendDurably(to, {
      kind: 'status',
      view,
      active,
      wish: this.views.wish,
      decided,
      stable,
      recoveringTo,
    })
  }

  private restore(record: JournalRecord): void {
    const { core } = this
    if (record.kind === 'view') this.views.restore(record)
    else if (record.kind === 'stable') core.stable = record.checkpoint
    else if (record.kind === 'decided') core.slot(record.certificate.position).decision = record.certificate
    else if ('ballot' in record) {
      const slot = core.slot(record.ballot.position)
      slot.accepted = record.ballot
      slot.isFirm = record.kind === 'accepted-firmly'
      if (slot.isFirm) core.onBacked(slot.position)
    } else if (record.kind === 'prepared') {
      core.slot(record.certificate.position).prepared = record.certificate
      core.onBacked(record.certificate.position)
    }
  }
}

/** PBFT's normal case: pre-prepare, prepare and, unless every member prepares, commit. */
import { encode, tryDecode } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import type { Bodies } from './bodies.js'
import { type Phase, provesDecision, sameBallot } from './certificates.js'
import type { Core, Slot } from './core.js'
import {
  BATCH_TARGET_BYTES,
  EAGER_BATCH_BYTES,
  FULL_BATCH_BYTES,
  MAX_CLOCK_SKEW_MS,
  PIPELINE_BATCHES,
} from './limits.js'
import { type Ballot, batchCodec, type Certificate, type MessageOf, type Vote } from './messages.js'
import type { Assignment, Assignments } from './new-view.js'
import { entryId } from './pool.js'
import { Unanimity } from './unanimity.js'
import { Votes } from './votes.js'
import type { Vouching } from './vouching.js'

export interface AgreementListener {
  /** The decided position has moved. */
  onProgress(): void
  onEquivocation(signer: number): void
}

export class Agreement {
  /** What the current view's new-view message put at each position. */
  private assigned: ReadonlyMap<number, Assignment> = new Map()
  /** Fresh proposals in the current view start above this. */
  private assignedUpTo = 0
  private lastProposed = 0
  /** The time in the last batch that this replica has accepted afresh and seen decided. */
  private decidedTime = 0
  private proposalScheduled = false
  private isWithholding = false
  private readonly votes: Votes
  private readonly unanimity: Unanimity

  constructor(
    private readonly core: Core,
    private readonly bodies: Bodies,
    private readonly vouching: Vouching,
    private readonly listener: AgreementListener,
  ) {
    this.votes = new Votes(core, (signer) => listener.onEquivocation(signer))
    this.unanimity = new Unanimity(core, (slot, ballot) => this.commit(slot, ballot))
  }

  /** Starts work in a view that has just been installed, or restored from the journal. */
  begin({ byPosition, last }: Assignments): void {
    const { core } = this
    this.assigned = byPosition
    this.assignedUpTo = this.lastProposed = last
    // A batch of an earlier view that this one did not carry was never decided.
    if (core.host.decidesInTwoSteps) core.highestBacked = Math.min(core.highestBacked, last)
    for (const slot of core.slots.values()) {
      slot.awaitedBody = undefined
      if (slot.accepted?.view !== core.view) continue
      this.lastProposed = Math.max(this.lastProposed, slot.position)
      if (slot.isFirm || slot.prepared) core.onBacked(slot.position)
      if (slot.decision || !core.voter) continue
      this.votes.cast('prepare', slot, slot.accepted)
      this.countOnceSynced(slot)
      if (slot.prepared?.view === core.view) this.commit(slot, slot.prepared)
      else this.tryPrepare(slot)
    }
    this.advance()
  }

  /** Proposes after the input that is already waiting has had its chance to join the batch. */
  proposeSoon(): void {
    if (this.proposalScheduled || this.core.primary !== this.core.place) return
    this.proposalScheduled = true
    this.core.host.defer(() => {
      this.proposalScheduled = false
      this.propose(false)
    })
  }

  propose(impatient: boolean): void {
    const { core } = this
    const { pool, host } = core
    while (core.active && core.voter && core.primary === core.place && pool.hasWaiting) {
      const position = Math.max(this.lastProposed, core.frontier) + 1
      const inFlight = position - 1 - core.frontier
      if (position > core.lastProposable || inFlight >= PIPELINE_BATCHES) return
      const room = host.limits.undecided - this.undecidedBefore(position)
      if (room <= 0) return
      if ((inFlight > 0 || host.isBusy?.()) && !impatient && pool.waitingBytes < EAGER_BATCH_BYTES) return
      const share = pool.waitingBytes / (PIPELINE_BATCHES - inFlight)
      const bytes = share > BATCH_TARGET_BYTES ? FULL_BATCH_BYTES : BATCH_TARGET_BYTES
      const entries = pool.takeBatch({ entries: room, bytes })
      if (entries.length === 0) continue
      this.lastProposed = position
      core.slot(position).proposedEntries = entries.length
      const preface = host.prefaceOf?.(position, entries)
      const all = preface ? [{ bytes: preface, own: true }, ...entries] : entries
      const time = host.now()
      const body = encode(batchCodec, { time, entries: all.map(({ bytes }) => bytes) })
      const ballot = { view: core.view, position, digest: digestOf(body) }
      host.journal.keepBody(position, ballot.digest, body)
      const { signature } = this.accept(core.slot(position), ballot, time)
      core.sendDurably(core.others, { kind: 'propose', view: core.view, position, body, signature })
      this.vouching.vouch(core.slot(position), all)
      this.countOnceSynced(core.slot(position))
      this.tryPrepare(core.slot(position))
    }
  }

  onPropose(from: number, { view, position, body, signature }: MessageOf<'propose'>): void {
    const { core } = this
    const { host } = core
    if (!core.active || view !== core.view || from !== core.primary) return
    if (position <= Math.max(core.frontier, this.assignedUpTo) || position > core.lastVotable) return
    const slot = core.slot(position)
    const vote = { view, position, digest: digestOf(body), signature }
    if (slot.decision) return this.bodies.take(from, position, body)
    if (!this.votes.hold('prepare', slot, from, vote)) return
    if (slot.accepted?.view === view) return this.countPrepares(slot)
    const batch = tryDecode(batchCodec, body)
    if (!batch || !this.votes.check('prepare', slot, from)) return
    // Only a fresh proposal is held to the clock. One carried through a view change may be a day old.
    if (Math.abs(batch.time - host.now()) > MAX_CLOCK_SKEW_MS) return host.onEvent('clock-disagrees')
    host.journal.keepBody(position, vote.digest, body)
    if (!core.voter) return
    slot.withheld = { ballot: vote, time: batch.time, entries: batch.entries.length }
    if (!this.release(slot)) return host.onEvent('vote-withheld')
    this.vouching.vouch(
      slot,
      batch.entries.map((bytes) => ({ bytes, own: false })),
    )
  }

  /** Casts the withheld votes for which there is now room. */
  releaseVotes(): void {
    const { core } = this
    if (!this.isWithholding) return
    this.isWithholding = false
    for (let position = core.frontier + 1; position <= core.lastVotable; position++) {
      const slot = core.slots.get(position)
      if (slot?.withheld) this.release(slot)
    }
  }

  onVote(phase: Phase, from: number, vote: Vote): void {
    const { core } = this
    const known = core.slots.get(vote.position)
    if (known?.decision && phase === 'commit') return this.unanimity.onCommit(known, from)
    if (vote.position <= core.decided || vote.position > core.low + core.window) return
    // Up to the stable checkpoint a slot is finished if it was begun, but none is opened.
    const slot = vote.position > core.low ? core.slot(vote.position) : known
    if (!slot || slot.decision || !this.votes.hold(phase, slot, from, vote)) return
    if (phase === 'commit') return this.tryDecide(slot, vote)
    if (slot.accepted?.view === vote.view && !sameBallot(slot.accepted, vote)) this.dispute(slot, from)
    else this.countPrepares(slot)
  }

  onDecision({ certificate }: MessageOf<'decision'>): void {
    const { host, slots } = this.core
    const slot = slots.get(certificate.position)
    if (!host.decidesInTwoSteps || !slot?.accepted || slot.decision) return
    if (!provesDecision(host.committee, host.keyring, certificate)) return
    host.onEvent('decided-by-help')
    this.decide(certificate)
  }

  tick(): void {
    this.releaseVotes()
    this.propose(true)
  }

  onDispute(vote: Vote): void {
    const primary = this.core.primaryOf(vote.view)
    const held = this.core.slots.get(vote.position)?.votes.prepare.get(primary)
    if (held) this.votes.accuse('prepare', primary, held.vote, vote)
  }

  /** `isUnanimous` says that this replica saw every prepare for itself. */
  decide(certificate: Certificate, isUnanimous = false): void {
    const slot = this.core.slot(certificate.position)
    slot.decision = certificate
    if (slot.time !== undefined && sameBallot(slot.accepted!, certificate)) this.decidedTime = slot.time
    this.unanimity.onDecided(slot, isUnanimous)
    slot.votes.commit.clear()
    // This record's sync is not waited for. A quorum has the batch on disk as prepared, or all as accepted.
    this.core.host.journal.append({ kind: 'decided', certificate })
    this.advance()
  }

  /** Moves past every batch that is now decided and at hand, and casts the votes that this allows. */
  advance(): void {
    const { core } = this
    const before = core.decided
    const { journal } = core.host
    for (;;) {
      const slot = core.slots.get(core.decided + 1)
      if (!slot?.decision || !journal.hasBody(slot.position, slot.decision.digest)) break
      // Only the pool needs the body, which after a restart would have to be read from the disk.
      if (core.pool.size > 0) {
        const body = journal.body(slot.position, slot.decision.digest)
        if (!body) break
        const entries = tryDecode(batchCodec, body)?.entries ?? []
        slot.own = entries.map((entry) => core.pool.onDecided(entryId(entry), slot.position))
        core.decidedEntries += entries.length
      }
      core.decided++
    }
    this.prepareAssigned()
    this.proposeSoon()
    if (core.decided > before) this.listener.onProgress()
  }

  /** What waits here takes turns with new entries. What waits in the log would hold all of them up. */
  private undecidedBefore(position: number): number {
    const { slots, frontier } = this.core
    let entries = 0
    for (let at = frontier + 1; at < position; at++) entries += slots.get(at)?.proposedEntries ?? 0
    return entries
  }

  /** Votes for what the new view carried. */
  private prepareAssigned(): void {
    const { core } = this
    if (!core.active || !core.voter) return
    const last = Math.min(core.lastVotable, this.assignedUpTo)
    for (let position = core.frontier + 1; position <= last; position++) {
      const assignment = this.assigned.get(position)
      if (!assignment || position <= core.frontier) continue
      const slot = core.slot(position)
      // Whoever holds a decision hands out its certificate, and need not vote again.
      if (slot.decision || slot.accepted?.view === core.view) continue
      const { digest, holders } = assignment
      // A certificate shows that f + 1 correct members keep the body. Without one there may be only one.
      slot.awaitedBody = holders && !core.host.journal.hasBody(position, digest) ? assignment : undefined
      if (!slot.awaitedBody) this.prepare(slot, { view: core.view, position, digest })
    }
  }

  /** Says whether the slot's proposal has stopped waiting. */
  private release(slot: Slot): boolean {
    const { core } = this
    const { ballot, time, entries } = slot.withheld!
    const isCurrent = core.active && ballot.view === core.view && !slot.decision
    if (isCurrent && core.host.isApplying?.()) {
      if (!core.backlog.hasRoomAt(slot.position, core.frontier)) {
        this.isWithholding = true
        return false
      }
      core.backlog.add(slot.position, entries)
    }
    slot.withheld = undefined
    if (isCurrent) this.prepare(slot, ballot, time)
    return true
  }

  private prepare(slot: Slot, ballot: Ballot, time?: number): void {
    this.core.sendDurably(this.core.others, { kind: 'prepare', ...this.accept(slot, ballot, time) })
    this.countOnceSynced(slot)
    this.tryPrepare(slot)
  }

  /**
   * `time` is that of a fresh proposal. A new view may carry a firm ballot on the word of one correct member, whose clock
   * may be wrong. So a batch whose time is far from the last one's gets a plain prepare, and needs a quorum's approval.
   */
  private accept(slot: Slot, { view, position, digest }: Ballot, time: number | undefined): Vote {
    const { core } = this
    const { host } = core
    slot.accepted = { view, position, digest }
    const isNear = time === undefined || Math.abs(time - this.decidedTime) <= MAX_CLOCK_SKEW_MS
    slot.isFirm = host.decidesInTwoSteps && isNear
    slot.time = time
    slot.acceptedAtTick = core.ticks
    slot.acceptedAtMs = host.now()
    slot.waitsSinceMs = undefined
    if (slot.isFirm) core.onBacked(position)
    host.journal.append({ kind: slot.isFirm ? 'accepted-firmly' : 'accepted', ballot: slot.accepted })
    return this.votes.cast('prepare', slot, slot.accepted)
  }

  /** If it counted sooner, it could decide, crash, forget its vote, and leave a view change too few that remember. */
  private countOnceSynced(slot: Slot): void {
    const { host } = this.core
    const { accepted } = slot
    if (!slot.isFirm) return
    host.journal.afterSync(() => {
      slot.synced = accepted
      this.unanimity.startWaiting(slot)
      this.tryUnanimous(slot)
    })
  }

  private countPrepares(slot: Slot): void {
    this.tryPrepare(slot)
    this.tryUnanimous(slot)
  }

  /** The firm prepares of all decide, whichever view this replica is in. */
  private tryUnanimous(slot: Slot): void {
    const { core } = this
    if (!slot.synced || slot.decision || slot.position <= core.truncatedAt) return
    const certificate = this.votes.ofAll(slot, slot.synced)
    if (!certificate) return
    core.host.onEvent('decided-unanimously')
    this.decide(certificate, true)
  }

  private tryPrepare(slot: Slot): void {
    const { core } = this
    const { accepted } = slot
    if (!core.active || !core.voter || slot.decision) return
    if (accepted?.view !== core.view || slot.prepared?.view === core.view) return
    const certificate = this.votes.ofQuorum('prepare', slot, accepted)
    if (!certificate) return
    slot.prepared = certificate
    core.onBacked(slot.position)
    core.host.journal.append({ kind: 'prepared', certificate })
    this.unanimity.onPrepared(slot, accepted)
  }

  /** Even this replica counts its own commit only once it could not forget having prepared. */
  private commit(slot: Slot, ballot: Ballot): void {
    const { core } = this
    core.host.journal.afterSync(() => {
      const vote = this.votes.cast('commit', slot, ballot)
      core.host.send(core.others, { kind: 'commit', ...vote })
      if (!slot.decision && slot.position > core.truncatedAt) this.tryDecide(slot, vote)
    })
  }

  /** A quorum of commits decides, whichever view this replica is in. */
  private tryDecide(slot: Slot, ballot: Ballot): void {
    const certificate = this.votes.ofQuorum('commit', slot, ballot)
    if (certificate) this.decide(certificate)
  }

  /** A peer prepared another batch. If the primary told it to, the two votes prove that. */
  private dispute(slot: Slot, peer: number): void {
    const { core } = this
    const vote = slot.votes.prepare.get(core.primary)?.vote
    if (!vote || slot.disputed?.get(peer) === core.view) return
    slot.disputed = (slot.disputed ?? new Map<number, number>()).set(peer, core.view)
    // The vote may be this replica's own, and not yet on disk.
    core.sendDurably([peer], { ...vote, kind: 'dispute' })
  }
}

/** Makes up for lost messages: resends votes to a stalled peer, and fetches decided batches. */
import { equalBytes } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import type { Agreement } from './agreement.js'
import { Backoff } from './backoff.js'
import type { Bodies } from './bodies.js'
import { provesDecision } from './certificates.js'
import type { Core, Slot } from './core.js'
import {
  FETCH_BACKOFF_TICKS,
  FETCH_LIMIT,
  HEARTBEAT_TICKS,
  LOOKAHEAD_BATCHES,
  RESEND_BACKOFF_TICKS,
  RESENT_BYTES,
  SMALL_BYTES,
} from './limits.js'
import type { MessageOf } from './messages.js'

/** What is younger than this may simply be on its way. */
const PATIENCE_TICKS = 2

export class Repair {
  private decidedAtLastTick = -1
  private stalledTicks = 0
  private turn = 0
  private fetchedAtTick = -HEARTBEAT_TICKS
  /** The peer being fetched from, and the position that was asked for. */
  private asked: { peer: number; from: number; atTick: number } | undefined
  /**
   * On a slow link an answer is still on its way when the next peer would be asked. So this is how long each peer's may
   * take. The shortest counts, since a faulty peer can be slow at will.
   */
  private readonly waitTicks = new Map<number, number>()
  private readonly resends = new Backoff(RESEND_BACKOFF_TICKS)

  constructor(
    private readonly core: Core,
    private readonly agreement: Agreement,
    private readonly bodies: Bodies,
    private readonly sendStatus: (peer: number) => void,
  ) {}

  tick(): void {
    const { core } = this
    this.stalledTicks = core.decided === this.decidedAtLastTick ? this.stalledTicks + 1 : 0
    this.decidedAtLastTick = core.decided
    // A peer that feeds this replica a trickle must not stop it from asking the others.
    const margin = this.stalledTicks > 0 ? 0 : LOOKAHEAD_BATCHES / 4
    const ahead = core.others.filter(
      (peer) => (core.statuses.get(peer)?.decided ?? 0) > core.decided + margin,
    )
    const due = ahead.filter((peer) => core.fetchesMade.isDue(peer, core.ticks))
    const sinceFetchTicks = core.ticks - this.fetchedAtTick
    if (due.length === 0 || ahead.every((peer) => sinceFetchTicks < this.waitOf(peer))) return
    const isAfresh = sinceFetchTicks > 2 * FETCH_BACKOFF_TICKS.most
    for (const peer of core.others) this.waitTicks.set(peer, isAfresh ? 0 : 2 * this.waitOf(peer))
    this.fetch(due[this.turn++ % due.length]!)
  }

  /** A status ends each answer to a fetch. While a peer is of use, it is asked again at once. */
  onStatus(from: number, status: MessageOf<'status'>): void {
    const { core, asked } = this
    if (asked?.peer !== from || core.decided < asked.from) return
    this.asked = undefined
    const fetchedAtTick = this.fetchedAtTick
    if (status.decided > core.decided && core.fetchesMade.isDue(from, core.ticks)) this.fetch(from)
    this.fetchedAtTick = fetchedAtTick
  }

  /** Resends this replica's votes for what a peer has yet to decide. */
  resendVotes(peer: number, status: MessageOf<'status'>): void {
    const { core } = this
    if (!core.active || status.view !== core.view || !status.active) return
    const first = Math.max(status.decided, status.stable, core.frontier) + 1
    const undecided: Slot[] = []
    for (let position = first; position <= core.lastVotable; position++) {
      const slot = core.slots.get(position)
      if (slot?.accepted?.view === core.view && core.ticks - slot.acceptedAtTick >= PATIENCE_TICKS)
        undecided.push(slot)
    }
    if (core.primary === core.place) this.resendProposals(peer, undecided)
    for (const slot of undecided) {
      core.host.onEvent('votes-resent')
      const prepare = slot.votes.prepare.get(core.place)?.vote
      const commit = slot.votes.commit.get(core.place)?.vote
      if (prepare) core.sendDurably([peer], { ...prepare, kind: 'prepare' })
      if (commit) core.sendDurably([peer], { ...commit, kind: 'commit' })
    }
  }

  onFetch(from: number, request: MessageOf<'fetch'>): void {
    const { core } = this
    if (!core.fetchesServed.take(from)) return
    let bytes = 0
    for (let sent = 0; sent < FETCH_LIMIT.batches && bytes < FETCH_LIMIT.bytes; sent++) {
      const certificate = core.slots.get(request.from + sent)?.decision
      const body = certificate && core.host.journal.body(certificate.position, certificate.digest)
      if (!body) break
      bytes += body.length
      core.host.send([from], { kind: 'decided', certificate, body })
    }
    if (bytes > 0) this.sendStatus(from)
  }

  onDecided(from: number, { certificate, body }: MessageOf<'decided'>): void {
    const { core } = this
    const { committee, keyring, journal } = core.host
    const { position, digest } = certificate
    if (position <= core.decided || position > core.decided + core.window) return
    if (core.slots.get(position)?.decision) return this.bodies.take(from, position, body)
    if (!equalBytes(digestOf(body), digest) || !provesDecision(committee, keyring, certificate)) return
    core.fetchesMade.onHelped(from)
    if (from === this.asked?.peer) this.waitTicks.set(from, 2 * (core.ticks - this.asked.atTick))
    core.host.onEvent('batch-fetched')
    journal.keepBody(position, digest, body)
    this.agreement.decide(certificate)
  }

  /**
   * A link keeps its order, so a proposal is known to be lost once the peer has prepared a later one. Any other may
   * only be slow. Of those the latest go first, since the peer's vote for one then shows that the rest are lost. But
   * it may withhold that vote until it has the earliest, which therefore goes too if it has been lost before.
   */
  private resendProposals(peer: number, undecided: readonly Slot[]): void {
    const { core, resends } = this
    const isDue = resends.isDue(peer, core.ticks)
    let [isSkipped, doubtfulBytes] = [false, 0]
    for (const slot of undecided.toReversed()) {
      const isPrepared = slot.votes.prepare.get(peer)?.vote.view === core.view
      isSkipped ||= isPrepared
      const prepare = isPrepared ? undefined : slot.votes.prepare.get(core.place)?.vote
      const body = prepare && core.host.journal.body(slot.position, prepare.digest)
      if (!prepare || !body) continue
      const isLost = isSkipped && !slot.resentTo?.has(peer)
      if (!isLost && body.length > SMALL_BYTES) {
        const isAwaited = isDue && isSkipped && slot === undecided[0]
        if (!isAwaited && (!isDue || doubtfulBytes >= RESENT_BYTES)) continue
        doubtfulBytes += body.length
      }
      slot.resentTo = (slot.resentTo ?? new Set<number>()).add(peer)
      core.host.onEvent('body-resent')
      core.sendDurably([peer], { kind: 'propose', ...prepare, body })
    }
    if (doubtfulBytes > 0) resends.onRepeated(peer, core.ticks)
  }

  private waitOf(peer: number): number {
    return Math.min(Math.max(this.waitTicks.get(peer) ?? 0, PATIENCE_TICKS), FETCH_BACKOFF_TICKS.most / 2)
  }

  private fetch(peer: number): void {
    this.fetchedAtTick = this.core.ticks
    this.core.fetchesMade.onRepeated(peer, this.core.ticks)
    this.asked = { peer, from: this.core.decided + 1, atTick: this.core.ticks }
    this.core.host.send([peer], { kind: 'fetch', from: this.asked.from })
  }
}

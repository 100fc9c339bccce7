/**
 * Gets the bodies of decided batches. Votes name a batch by its digest alone, so a replica can learn of a
 * decision and lack the body: the primary left it out, a new view carried the batch, or its own copy is
 * damaged. A correct replica that prepared the batch has the body, and the digest shows whether one is right.
 *
 * It also gets those that a replica must have before it votes in a new view.
 */
import { equalBytes } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import type { Core } from './core.js'
import { FETCH_LIMIT } from './limits.js'
import type { Ballot, Certificate, MessageOf } from './messages.js'

/** A decided batch as another party can verify it. */
export interface Decision {
  readonly certificate: Certificate
  readonly body: Uint8Array
}

export class Bodies {
  /** The peer that last sent an awaited body, and how many have been asked for in this tick. */
  private source: number | undefined
  private askedInTick = 0
  /** Counts the requests since one was answered. */
  private turn = 0

  constructor(
    private readonly core: Core,
    private readonly onArrived: () => void,
  ) {}

  /** Asks for the body that keeps the decided position from moving, or else for the first that a vote waits for. */
  tick(): void {
    const next = this.core.slots.get(this.core.decided + 1)?.decision
    this.askedInTick = 0
    if (next) this.fetch(next)
    else this.fetchAwaited()
  }

  /** If the body can no longer be read, it is asked for again. */
  decisionAt(position: number): Decision | undefined {
    const { core } = this
    const certificate = position <= core.decided && core.slots.get(position)?.decision
    if (!certificate) return undefined
    const body = core.host.journal.body(position, certificate.digest)
    if (!body) this.fetch(certificate)
    return body && { certificate, body }
  }

  onFetch(from: number, { position, digest }: MessageOf<'fetch-body'>): void {
    const { core } = this
    const body = core.fetchesServed.take(from) && core.host.journal.body(position, digest)
    if (body) core.host.send([from], { kind: 'body', position, body })
  }

  /** Keeps a body, whichever message brought it, if a decision or a vote waits for it. */
  take(from: number, position: number, body: Uint8Array): void {
    const { host, slots, fetchesMade } = this.core
    const slot = slots.get(position)
    const digest = slot?.decision?.digest ?? slot?.awaitedBody?.digest
    if (!digest || host.journal.hasBody(position, digest) || !equalBytes(digestOf(body), digest)) return
    host.journal.keepBody(position, digest, body)
    fetchesMade.onHelped(from)
    host.onEvent('body-fetched')
    this.onArrived()
    this.source = from
    this.turn = 0
    this.fetchAwaited()
  }

  /** One after another, from a peer for as long as it answers, and no faster than it would. */
  private fetchAwaited(): void {
    const { core, source } = this
    if (!core.active || this.askedInTick >= FETCH_LIMIT.perTick) return
    for (let position = core.frontier + 1; position <= core.lastVotable; position++) {
      const slot = core.slots.get(position)
      if (!slot?.awaitedBody || slot.decision) continue
      const { digest, holders = [] } = slot.awaitedBody
      // One that attested to it may have had only its certificate, so the other peers get a turn too.
      const peers = [...holders.filter((holder) => holder !== core.place), ...core.others]
      this.source = undefined
      this.askedInTick++
      return this.fetch({ position, digest }, source ?? peers[this.turn++ % peers.length])
    }
  }

  /** Unless one is named, each tick asks another peer. */
  private fetch({ position, digest }: Omit<Ballot, 'view'>, named?: number): void {
    const { others, host, ticks, fetchesMade } = this.core
    const peer = named ?? others[ticks % others.length]
    if (peer === undefined || !fetchesMade.isDue(peer, ticks)) return
    fetchesMade.onRepeated(peer, ticks)
    host.send([peer], { kind: 'fetch-body', position, digest })
  }
}

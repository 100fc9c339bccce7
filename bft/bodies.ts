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
import type { Ballot, Certificate, MessageOf } from './messages.js'

/** A decided batch as another party can verify it. */
export interface Decision {
  readonly certificate: Certificate
  readonly body: Uint8Array
}

export class Bodies {
  constructor(
    private readonly core: Core,
    private readonly onArrived: () => void,
  ) {}

  /** Asks for the body that keeps the decided position from moving, or else for the first that a vote waits for. */
  tick(): void {
    const next = this.core.slots.get(this.core.decided + 1)?.decision
    if (next) this.fetch(next)
    else this.fetchLacked()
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
    const digest = slot?.decision?.digest ?? slot?.lackedBody
    if (!digest || host.journal.hasBody(position, digest) || !equalBytes(digestOf(body), digest)) return
    host.journal.keepBody(position, digest, body)
    fetchesMade.onHelped(from)
    host.onEvent('body-fetched')
    this.onArrived()
    this.fetchLacked(from)
  }

  private fetchLacked(peer?: number): void {
    const { core } = this
    for (let position = core.frontier + 1; core.active && position <= core.lastVotable; position++) {
      const slot = core.slots.get(position)
      if (slot?.lackedBody && !slot.decision) return this.fetch({ position, digest: slot.lackedBody }, peer)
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

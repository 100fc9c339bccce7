import type { Address } from '../../base/index.js'
import { ackStatement, parcelStatement } from '../../byzcast/index.js'
import { type Committee, digestOf } from '../../crypto/index.js'
import type { ChannelView } from '../../machine/index.js'
import { Patience, PrimaryGuess } from '../../wire/index.js'
import type { Context } from '../context.js'

/** What a sender may have out beyond the last acknowledgement. */
export const SEND_WINDOW = { parcels: 64, bytes: 6 * 1024 * 1024 } as const
/** The same while everything goes to every member, which must not fill a link that is only slow. */
const DISTRUSTING_WINDOW = { parcels: SEND_WINDOW.parcels, bytes: 256 * 1024 } as const
/** What goes to every member of the neighbour when acknowledgements stop: at first, and then later. */
const RESEND_LIMIT = [
  { parcels: 8, bytes: 16 * 1024 },
  { parcels: 8, bytes: 512 * 1024 },
] as const
const RETRY_TICKS = { first: 7, most: 30 } as const
/** How long an acknowledgement waits for a parcel to ride on. */
const ACK_TICKS = 2

/** Signs one channel's parcels and acknowledgements, and sends them until they have arrived. */
export class ChannelSender {
  private readonly guess: PrimaryGuess
  private sent: number
  private acknowledged: number
  private waitedTicks = 0
  private retryTicks: number = RETRY_TICKS.first
  private retries = 0
  private readonly patience = new Patience(RETRY_TICKS.first, RETRY_TICKS.most)
  private ackSent: number
  private ackDueTicks = 0
  private readonly ackedAtTick = new Map<Address, number>()

  constructor(
    private readonly context: Context,
    private readonly channel: ChannelView,
    private readonly own: Committee,
    private readonly neighbour: Committee,
    private readonly primary: () => number,
  ) {
    this.guess = new PrimaryGuess(context.layout, neighbour)
    this.sent = this.acknowledged = channel.acknowledged
    this.ackSent = channel.received
  }

  /** Sends what has been sealed since the last call to the neighbour's presumed primary. */
  flush(): void {
    const { channel } = this
    if (channel.acknowledged > this.acknowledged) {
      this.acknowledged = channel.acknowledged
      this.patience.record(this.waitedTicks + (this.retries > 0 ? RETRY_TICKS.first : 0))
      this.waitedTicks = 0
      this.retryTicks = this.patience.ticks
      // One retry may only mean that the neighbour is busy. More mean that a parcel was lost, and those after
      // it may be lost too, so all that is unacknowledged is sent again.
      if (this.retries > 1) this.sent = 0
      this.retries = 0
    }
    this.sent = Math.max(this.sent, channel.acknowledged)
    if (this.sent === channel.sealed) return
    const { last } = this.within(this.guess.isDistrusted ? DISTRUSTING_WINDOW : SEND_WINDOW)
    const targets = last > this.sent ? this.guess.targets() : []
    while (this.sent < last) this.send(++this.sent, targets)
  }

  tick(): void {
    const { channel } = this
    this.guess.tick()
    this.flush()
    if (channel.sealed > channel.acknowledged && ++this.waitedTicks >= this.ticksToWait) {
      this.context.count('parcel-resent')
      // The first of those ticks was only part of one.
      if (this.retries === 0) this.guess.onRepeated(this.waitedTicks - 1)
      this.waitedTicks = 0
      this.retryTicks = Math.min(2 * this.retryTicks, RETRY_TICKS.most)
      const { last } = this.within(RESEND_LIMIT[Math.min(this.retries++, 1)]!)
      for (let number = channel.acknowledged + 1; number <= last; number++)
        this.send(number, this.neighbour.keys)
    }
    const owed = channel.received - Math.max(this.ackSent, channel.ackCarried)
    this.ackDueTicks = owed > 0 ? this.ackDueTicks + 1 : 0
    if (this.ackDueTicks < ACK_TICKS && owed < SEND_WINDOW.parcels / 4) return
    this.ackDueTicks = 0
    this.ackSent = channel.received
    this.sendAck(this.guess.targets())
  }

  /** A member of the neighbour has sent a parcel again, so it lacks the acknowledgement. */
  onDuplicate(from: Address): void {
    if (this.ackedAtTick.get(from) === this.context.ticks) return
    this.ackedAtTick.set(from, this.context.ticks)
    this.sendAck([from])
  }

  hear(member: number, primary: number): void {
    if (this.guess.hear(member, primary)) this.sendAgain()
  }

  onRedirect(member: number): void {
    if (!this.guess.onRedirect(member)) return
    // That wait says nothing of how long a parcel takes.
    this.waitedTicks = this.retries = 0
    this.sendAgain()
  }

  private get ticksToWait(): number {
    const isImpatient = this.retries === 0 && this.guess.isImpatientFor(this.within(RESEND_LIMIT[0]).bytes)
    return isImpatient ? RETRY_TICKS.first : this.retryTicks
  }

  private sendAgain(): void {
    this.sent = 0
    this.flush()
  }

  /** The first unacknowledged parcels, up to and including the one that reaches the limit. */
  private within(limit: { parcels: number; bytes: number }): { last: number; bytes: number } {
    const { acknowledged, sealed, unacknowledged } = this.channel
    let [last, bytes] = [acknowledged, 0]
    while (last < Math.min(sealed, acknowledged + limit.parcels) && bytes < limit.bytes)
      bytes += unacknowledged.get(++last)!.length
    return { last, bytes }
  }

  private send(number: number, to: readonly Address[]): void {
    const parcel = this.channel.unacknowledged.get(number)!
    const signature = this.context.keyring.sign(parcelStatement(this.own, number, digestOf(parcel)))
    this.context.send(to, { kind: 'parcel', epoch: this.own.epoch, parcel, signature })
  }

  private sendAck(to: readonly Address[]): void {
    const { neighbour, received: upTo } = this.channel
    const signature = this.context.keyring.sign(ackStatement(this.own, neighbour, upTo))
    this.context.send(to, { kind: 'ack', epoch: this.own.epoch, primary: this.primary(), upTo, signature })
  }
}

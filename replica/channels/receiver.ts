import type { Consensus, Submission } from '../../bft/index.js'
import { ackStatement, MAX_PARCEL_BYTES, parcelHeaderCodec, parcelStatement } from '../../byzcast/index.js'
import { encode, equalBytes, tryDecodeStart } from '../../codec/index.js'
import { type Committee, digestOf, type Tally } from '../../crypto/index.js'
import type { ChannelView } from '../../machine/index.js'
import { entryCodec, type EntryOf, type MessageOf } from '../../wire/index.js'
import type { Context } from '../context.js'
import { SEND_WINDOW } from './sender.js'

/** Wider than the sender's window, since this replica may lag behind those that acknowledged. */
const WINDOW = {
  parcels: 4 * SEND_WINDOW.parcels,
  bytes: 2 * (SEND_WINDOW.bytes + MAX_PARCEL_BYTES),
} as const
const RESUBMIT_TICKS = 5

interface Copy {
  readonly digest: Uint8Array
  readonly signature: Uint8Array
}

interface Gathering {
  /** What each member of the neighbour signed. The parcel itself comes with the signature that completes it. */
  readonly copies: Tally<Copy>
  certified: Submission | undefined
}

/** Gathers a neighbour's signatures until they certify a parcel or an acknowledgement, then submits it. */
export class ChannelReceiver {
  /** False once this has been replaced, as when the neighbour's members change. */
  isCurrent = true
  private readonly gatherings = new Map<number, Gathering>()
  private readonly acks: Tally<EntryOf<'ack'>['acks'][number]>
  private certifiedBytes = 0
  private submitted = 0
  private ackSubmitted = 0
  private receivedAtLastTick = 0
  private stalledTicks = 0

  constructor(
    private readonly context: Context,
    private readonly channel: ChannelView,
    private readonly neighbour: Committee,
    private readonly consensus: Consensus,
  ) {
    this.acks = neighbour.tally()
  }

  /** Says whether the parcel is one that this group has already taken. */
  onParcel(signer: number, { parcel, signature }: MessageOf<'parcel'>): boolean {
    const { channel, neighbour } = this
    const header = tryDecodeStart(parcelHeaderCodec, parcel)
    if (header?.to !== this.context.group) return false
    const { number } = header
    if (number <= channel.received) return true
    if (number > channel.received + WINDOW.parcels) return false
    const gathering = this.gatherings.get(number) ?? { copies: neighbour.tally<Copy>(), certified: undefined }
    if (gathering.certified) return false
    // The next parcel always has room, or later ones could shut it out.
    if (this.certifiedBytes > WINDOW.bytes && number > channel.received + 1) return false
    const digest = digestOf(parcel)
    const statement = parcelStatement(neighbour, number, digest)
    if (!neighbour.signedBy(this.context.keyring, signer, statement, signature)) return false
    this.gatherings.set(number, gathering)
    const agreeing = gathering.copies
      .add(signer, { digest, signature })
      .where((copy) => equalBytes(copy.digest, digest))
    if (!agreeing.reaches('weakQuorum')) return false

    const signatures = [...agreeing].map(([signer, { signature }]) => ({ signer, signature }))
    const bytes = encode(entryCodec, {
      kind: 'parcel',
      from: neighbour.group,
      epoch: neighbour.epoch,
      parcel,
      signatures,
    })
    const wanted = (): boolean => number > channel.received && this.isCurrent
    gathering.certified = { bytes, source: `parcels ${neighbour.group}`, reserved: true, wanted }
    this.certifiedBytes += bytes.length
    this.submitInOrder()
    return false
  }

  onAck(signer: number, { upTo, signature }: MessageOf<'ack'>): void {
    const { channel, neighbour } = this
    if (upTo <= Math.max(channel.acknowledged, this.ackSubmitted)) return
    const statement = ackStatement(neighbour, this.context.group, upTo)
    if (!neighbour.signedBy(this.context.keyring, signer, statement, signature)) return
    this.acks.add(signer, { signer, upTo, signature })
    const acks = this.acks.fewest('weakQuorum', (a, b) => b.upTo - a.upTo)?.map(([, ack]) => ack)
    const lowest = acks?.at(-1)?.upTo ?? 0
    if (!acks || lowest <= Math.max(channel.acknowledged, this.ackSubmitted)) return
    this.ackSubmitted = lowest
    const bytes = encode(entryCodec, { kind: 'ack', from: neighbour.group, epoch: neighbour.epoch, acks })
    const wanted = (): boolean => lowest > channel.acknowledged && this.isCurrent
    this.consensus.submit({ bytes, source: `acks ${neighbour.group}`, reserved: true, wanted })
  }

  tick(): void {
    const { received } = this.channel
    for (const [number, { certified }] of this.gatherings) {
      if (number > received) continue
      this.certifiedBytes -= certified?.bytes.length ?? 0
      this.gatherings.delete(number)
    }
    this.stalledTicks = received === this.receivedAtLastTick ? this.stalledTicks + 1 : 0
    this.receivedAtLastTick = received
    // A primary may have ordered a parcel out of turn, and then it has had no effect.
    if (this.stalledTicks > 0 && this.stalledTicks % RESUBMIT_TICKS === 0) this.submitted = 0
    if (this.context.ticks % RESUBMIT_TICKS === 0) this.ackSubmitted = 0
    this.submitInOrder()
  }

  private submitInOrder(): void {
    this.submitted = Math.max(this.submitted, this.channel.received)
    for (;;) {
      const next = this.gatherings.get(this.submitted + 1)?.certified
      if (!next || !this.consensus.hasRoomFor(next)) return
      this.submitted++
      this.consensus.submit(next)
      this.consensus.forwardSoon()
    }
  }
}

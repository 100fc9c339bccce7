import {
  ackStatement,
  Channel,
  type Item,
  itemsOf,
  MAX_PARCEL_BYTES,
  parcelHeaderCodec,
  parcelStatement,
  type Pending,
  type Pipeline,
} from '../byzcast/index.js'
import { decode, encode, ownedBytes, struct, tryDecodeStart, uint } from '../codec/index.js'
import { digestOf, type Keyring } from '../crypto/index.js'
import type { StateView, WritableState } from '../state/index.js'
import type { EntryOf, Rules } from '../wire/index.js'
import type { Directory } from './directory.js'
import { recordsUnder, systemKey } from './keys.js'

const channelCodec = struct({ received: uint, sealed: uint, acknowledged: uint })
const parcelCodec = ownedBytes(MAX_PARCEL_BYTES)

/** A group's channels: what its log takes from neighbours, and what it seals for them. */
export class Channels {
  readonly byNeighbour = new Map<string, Channel>()
  /** The channels that this batch has sent something on. */
  private readonly used = new Set<Channel>()
  /** The parcels that the last checkpoint holds. */
  private readonly saved = new Map<Channel, { acknowledged: number; sealed: number }>()

  constructor(
    private readonly group: string,
    private readonly directory: Directory,
    private readonly pipeline: Pipeline,
    private readonly keyring: Keyring,
    state: StateView,
    parcelBytes: number,
    onSealed?: (parcel: Uint8Array) => void,
  ) {
    for (const { group: neighbour } of directory.all.slice(1)) {
      const stored = state.get(systemKey('channel', neighbour))
      const channel = new Channel(neighbour, parcelBytes, onSealed)
      if (stored) {
        const { received, sealed, acknowledged } = decode(channelCodec, stored)
        channel.received = received
        channel.sealed = sealed
        channel.acknowledged = acknowledged
      }
      let number = channel.acknowledged
      for (const parcel of recordsUnder(state, systemKey('parcel', neighbour), parcelCodec)) {
        channel.unacknowledged.set(++number, parcel)
      }
      this.byNeighbour.set(neighbour, channel)
      this.saved.set(channel, { acknowledged: channel.acknowledged, sealed: channel.sealed })
    }
  }

  /** The items of a parcel, if it is the next on its channel and f + 1 of its senders signed it. */
  open({ from, epoch, parcel, signatures }: EntryOf<'parcel'>, checked: boolean): Iterable<Item> {
    const sender = this.directory.neighbour(from)
    const channel = this.byNeighbour.get(from)
    const header = tryDecodeStart(parcelHeaderCodec, parcel)
    if (!sender || !channel || sender.epoch !== epoch || header?.to !== this.group) return []
    if (header.number !== channel.received + 1) return []
    if (!checked) {
      const statement = parcelStatement(sender, header.number, digestOf(parcel))
      if (!sender.certifies(this.keyring, 'weakQuorum', statement, signatures)) return []
    }
    channel.received++
    this.pipeline.after(undefined, () => channel.acknowledge(header.ack))
    return itemsOf(parcel)
  }

  takeAck({ from, epoch, acks }: EntryOf<'ack'>, checked: boolean, rules: Rules): void {
    const sender = this.directory.neighbour(from)
    if (sender?.epoch !== epoch) return
    const counted = rules.refusesRepeatedSigners ? acks : sender.tallyOf(acks).values()
    if (!sender.areEnough(counted, 'weakQuorum')) return
    const channel = this.byNeighbour.get(from)!
    const lowest = Math.min(...acks.map((ack) => ack.upTo))
    // Members may be at different points of their pipelines, but what is old to one will change nothing for any.
    if (lowest <= channel.acknowledged) return
    // Repeats come last, so that one faulty neighbour cannot have all of its own checked.
    for (const { signer, upTo, signature } of checked ? [] : new Set([...counted, ...acks])) {
      if (!sender.signedBy(this.keyring, signer, ackStatement(sender, this.group, upTo), signature)) return
    }
    this.pipeline.after(undefined, () => channel.acknowledge(lowest))
  }

  send(neighbour: string, item: Pending<Item>): void {
    const channel = this.byNeighbour.get(neighbour)!
    this.used.add(channel)
    if (this.pipeline.isClearFor(item.job)) channel.push(item.get())
    else this.pipeline.after(item.job, () => channel.push(item.get()))
  }

  /** Ends a batch. Its items are sealed once their results are in. */
  seal(): void {
    for (const channel of this.used) {
      const { received } = channel
      this.pipeline.after(undefined, () => channel.seal(received))
    }
    this.used.clear()
  }

  save(state: WritableState): void {
    for (const [channel, saved] of this.saved) {
      const { neighbour, acknowledged, sealed } = channel
      state.set(systemKey('channel', neighbour), encode(channelCodec, channel))
      for (let number = saved.acknowledged + 1; number <= Math.min(acknowledged, saved.sealed); number++) {
        state.set(systemKey('parcel', neighbour, number), undefined)
      }
      for (let number = Math.max(acknowledged, saved.sealed) + 1; number <= sealed; number++) {
        state.set(
          systemKey('parcel', neighbour, number),
          encode(parcelCodec, channel.unacknowledged.get(number)!),
        )
      }
      saved.acknowledged = acknowledged
      saved.sealed = sealed
    }
  }
}

/**
 * Both directions of one edge of the tree, as one group sees them. All of it is replicated state.
 *
 * Parcels are derived from the log, so correct replicas sign equal bytes. The receiver takes a parcel
 * once, and only in gap-free order: with signatures alone, a faulty replica that withholds one parcel
 * could get a later one to the threshold first, in one child only.
 */
import { encode, Reader, struct, uint, Writer } from '../codec/index.js'
import { type Committee, digestOf } from '../crypto/index.js'
import { type Item, itemCodec, nameCodec } from './items.js'

/** A parcel is this header and then items, to its end. `ack` is cumulative, for the other direction. */
export const parcelHeaderCodec = struct({ to: nameCodec, number: uint, ack: uint })

export function* itemsOf(parcel: Uint8Array): Generator<Item> {
  const reader = new Reader(parcel)
  parcelHeaderCodec.read(reader)
  while (reader.remaining > 0) yield itemCodec.read(reader)
}

/** The epoch is in the statement and not in the parcel, so that new members can sign old parcels. */
export const parcelStatement = (sender: Committee, number: number, digest: Uint8Array): Uint8Array =>
  sender.statement('parcel', 0, number, digest)

export const ackStatement = (sender: Committee, to: string, upTo: number): Uint8Array =>
  sender.statement('ack', 0, upTo, digestOf(encode(nameCodec, to)))

export class Channel {
  /** The last parcel taken from the neighbour. */
  received = 0
  /** The last parcel sealed, and the last that the neighbour is known to have. */
  sealed = 0
  acknowledged = 0
  /** The highest acknowledgement that has gone out on a parcel. Only a hint for sending lone ones. */
  ackCarried = 0
  /** How often a batch's items have outgrown a parcel. Only a statistic. */
  splits = 0
  readonly unacknowledged = new Map<number, Uint8Array>()
  /** The items pushed since the last seal, and where among them each further parcel starts. */
  private items: Writer | undefined
  private parcelStarts: number[] = []

  constructor(
    readonly neighbour: string,
    private readonly parcelBytes: number,
    private readonly onSealed?: (parcel: Uint8Array) => void,
  ) {}

  push(item: Item): void {
    const items = (this.items ??= new Writer(1024))
    const [start, parcelStart] = [items.length, this.parcelStarts.at(-1) ?? 0]
    itemCodec.write(items, item)
    if (start > parcelStart && items.length - parcelStart > this.parcelBytes) this.parcelStarts.push(start)
  }

  /** Puts the items pushed so far into parcels. */
  seal(ack: number): void {
    const items = this.items?.finish()
    if (!items) return
    for (const [place, start] of [0, ...this.parcelStarts].entries()) {
      const header = encode(parcelHeaderCodec, { to: this.neighbour, number: ++this.sealed, ack })
      const parcel = Buffer.concat([header, items.subarray(start, this.parcelStarts[place])])
      this.unacknowledged.set(this.sealed, parcel)
      this.onSealed?.(parcel)
    }
    this.ackCarried = ack
    this.splits += this.parcelStarts.length
    this.items = undefined
    this.parcelStarts = []
  }

  acknowledge(upTo: number): void {
    while (this.acknowledged < Math.min(upTo, this.sealed)) this.unacknowledged.delete(++this.acknowledged)
  }
}

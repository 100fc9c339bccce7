import { type Address, INSTANCE_BYTES } from '../../base/index.js'
import { FULL_BATCH_BYTES } from '../../bft/index.js'
import { encode } from '../../codec/index.js'
import { MAX_REPLICAS, SIGNATURE_BYTES } from '../../crypto/index.js'
import { busyStatement } from '../../machine/index.js'
import { entryCodec, type EntryOf, type Message, requestCodec, requestStatement } from '../../wire/index.js'
import { HOSTILE_CLIENT } from './hostile-client.js'
import type { Traitor } from './traitor.js'

const FALSE_SIGNATURE = new Uint8Array(SIGNATURE_BYTES)

/** Makes entries that change nothing that matters, and cost every replica as many checks as they can. */
export class Junk {
  private readonly make: () => Uint8Array | undefined
  private serial = 0
  /** A genuine acknowledgement from a neighbour, once one has come. */
  private ack: (Omit<EntryOf<'ack'>, 'acks'> & EntryOf<'ack'>['acks'][number]) | undefined

  constructor(private readonly traitor: Traitor) {
    this.make = traitor.random.pick([
      () => this.opening(false),
      () => this.opening(true),
      () => this.repeatedAck(),
      () => this.repeatedWord(),
    ])
  }

  overhear(from: Address, message: Message): true {
    if (message.kind !== 'ack') return true
    const sender = this.traitor.host.replica!.committees().find(({ keys }) => keys.includes(from))
    if (sender) this.ack = { ...message, from: sender.group, signer: sender.placeOf(from)! }
    return true
  }

  /** No two are the same. */
  next(): Uint8Array {
    this.serial++
    return this.make() ?? this.opening(false)
  }

  /** As many as a batch has room for, up to `count`. */
  filling(count: number): Uint8Array[] {
    const entry = this.next()
    return new Array<Uint8Array>(Math.min(count, Math.floor(FULL_BATCH_BYTES / entry.length))).fill(entry)
  }

  /** A client that is in league with the traitor signs it properly. */
  private opening(isSigned: boolean): Uint8Array {
    const keyring = this.traitor.world.keyringOf(`client ${HOSTILE_CLIENT}`)
    const instance = '0'.repeat(2 * INSTANCE_BYTES)
    const request = encode(requestCodec, { kind: 'open', instance, serial: this.serial })
    const signature = isSigned
      ? keyring.sign(requestStatement(this.traitor.committee, request))
      : FALSE_SIGNATURE
    return encode(entryCodec, { kind: 'request', key: keyring.publicKey, request, signature })
  }

  private repeatedAck(): Uint8Array | undefined {
    const { ack } = this
    return ack && encode(entryCodec, { ...ack, acks: this.repeated(ack, { upTo: ack.upTo + this.serial }) })
  }

  private repeatedWord(): Uint8Array {
    const { committee, host, world } = this.traitor
    const { group: from, epoch } = committee
    const time = world.epochMs + Math.floor(world.timeline.nowMs)
    const signature = host.keyring.sign(busyStatement(committee, time))
    const word = { signer: committee.placeOf(host.address) ?? 0, time, signature }
    const words = this.repeated(word, { time: time + (this.serial % 1000) })
    return encode(entryCodec, { kind: 'busy', from, epoch, words })
  }

  /** One genuine signature as often as fits, and then false ones of enough other members. */
  private repeated<Vote extends { signer: number }>(genuine: Vote, changes: Partial<Vote>): Vote[] {
    const others = [0, 1, 2].filter((signer) => signer !== genuine.signer)
    return [
      ...new Array<Vote>(MAX_REPLICAS - others.length).fill(genuine),
      ...others.map((signer) => ({ ...genuine, ...changes, signer, signature: FALSE_SIGNATURE })),
    ]
  }
}

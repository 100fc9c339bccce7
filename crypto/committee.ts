import { assert } from '../base/index.js'
import { type Infer, list, struct, uint, Writer } from '../codec/index.js'
import { type Keyring, type PublicKey, signatureCodec } from './keys.js'

export const MAX_REPLICAS = 64

/** Signatures on one statement, each with its signer's place in the group. */
export const signaturesCodec = list(struct({ signer: uint, signature: signatureCodec }), MAX_REPLICAS)
export type Signatures = Infer<typeof signaturesCodec>

/** What a signature is for. It is part of the signed bytes, so none can be moved to another use. */
export type Purpose =
  | 'prepare'
  | 'commit'
  | 'checkpoint'
  | 'view-change'
  | 'new-view'
  | 'parcel'
  | 'ack'
  | 'request'
  | 'change'
  | 'effect'

export interface Membership {
  readonly cluster: string
  /** Random for each life of the cluster, so that what an earlier life signed counts for nothing. */
  readonly incarnation: string
  readonly group: string
  readonly epoch: number
  readonly f: number
  readonly members: readonly PublicKey[]
}

/** The bytes to sign for something that holds in every epoch. An empty group means the whole cluster. */
export function lastingStatement(
  scope: Pick<Membership, 'cluster' | 'incarnation' | 'group'>,
  purpose: Purpose,
  subject: Uint8Array,
): Uint8Array {
  const writer = new Writer(192)
  for (const part of ['byzgrove/1/lasting', scope.cluster, scope.incarnation, scope.group, purpose]) {
    writer.utf8(part)
  }
  writer.bytes(subject)
  return writer.finish()
}

/** One group's members in one epoch: what they sign, and how many of them are enough. */
export class Committee {
  readonly size: number
  /**
   * Two sets of q among n share 2q - n members. One of those must be correct, so 2q - n > f, which
   * gives q = ceil((n + f + 1) / 2). That is 2f + 1 only when n = 3f + 1.
   */
  readonly quorum: number
  /** Among f + 1 members at least one is correct, so what they all say is true. */
  readonly witnesses: number
  private readonly places: Map<PublicKey, number>
  private readonly domain: Uint8Array

  constructor(readonly membership: Membership) {
    const { cluster, incarnation, group, epoch, f, members } = membership
    this.size = members.length
    this.places = new Map(members.map((key, place) => [key, place]))
    assert(this.size >= 3 * f + 1 && this.places.size === this.size, 'a group has 3f+1 distinct members')
    this.quorum = Math.ceil((this.size + f + 1) / 2)
    this.witnesses = f + 1
    const writer = new Writer()
    for (const part of ['byzgrove/1', cluster, incarnation, group]) writer.utf8(part)
    writer.uint(epoch)
    this.domain = writer.finish()
  }

  placeOf(key: PublicKey): number | undefined {
    return this.places.get(key)
  }

  isQuorum(signers: { readonly size: number }): boolean {
    return signers.size >= this.quorum
  }

  hasWitness(signers: { readonly size: number }): boolean {
    return signers.size >= this.witnesses
  }

  /** The exact bytes to sign. */
  statement(purpose: Purpose, view: number, position: number, subject: Uint8Array): Uint8Array {
    const writer = new Writer(this.domain.length + subject.length + 48)
    writer.raw(this.domain)
    writer.utf8(purpose)
    writer.uint(view)
    writer.uint(position)
    writer.bytes(subject)
    return writer.finish()
  }

  signedBy(keyring: Keyring, signer: number, statement: Uint8Array, signature: Uint8Array): boolean {
    const key = this.membership.members[signer]
    return key !== undefined && keyring.verify(key, statement, signature)
  }

  /** Whether enough distinct members signed. One bad signature spoils the whole certificate. */
  certifies(keyring: Keyring, need: 'quorum' | 'witness', statement: Uint8Array, all: Signatures): boolean {
    const signers = new Set(all.map(({ signer }) => signer))
    if (signers.size !== all.length) return false
    if (!(need === 'quorum' ? this.isQuorum(signers) : this.hasWitness(signers))) return false
    return all.every(({ signer, signature }) => this.signedBy(keyring, signer, statement, signature))
  }
}

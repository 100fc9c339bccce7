import { assert } from '../base/index.js'
import { type Infer, list, struct, uint, Writer } from '../codec/index.js'
import { type Keyring, type PublicKey, signatureCodec } from './keys.js'
import { Tally, type Threshold, type Thresholds, thresholdsOf } from './tally.js'

export const MAX_REPLICAS = 64

/** Signatures on one statement, each with its signer's place in the group. */
export const signaturesCodec = list(struct({ signer: uint, signature: signatureCodec }), MAX_REPLICAS)
export type Signatures = Infer<typeof signaturesCodec>

/** What a signature is for. It is part of the signed bytes, so none can be moved to another use. */
export type Purpose =
  | 'prepare'
  | 'firm-prepare'
  | 'commit'
  | 'checkpoint'
  | 'view-change'
  | 'new-view'
  | 'parcel'
  | 'ack'
  | 'request'
  | 'change'
  | 'effect'
  | 'void'
  | 'busy'

/** Whose word a signature is. */
export interface Scope {
  readonly cluster: string
  /** Random for each life of the cluster, so that what an earlier life signed counts for nothing. */
  readonly incarnation: string
  readonly group: string
}

export interface Member {
  readonly id: string
  readonly key: PublicKey
  /** Empty for a replica that the cluster file lists: each party has its own way there. */
  readonly address: string
  readonly zone: string | undefined
}

/** A group's members in one epoch, as it is stored and sent. */
export interface Membership {
  readonly epoch: number
  readonly f: number
  readonly replicas: readonly Member[]
  /** The epoch began after the batch at this position. */
  readonly since: number
}

/** The bytes to sign for something that holds in every epoch. An empty group means the whole cluster. */
export function lastingStatement(scope: Scope, purpose: Purpose, subject: Uint8Array): Uint8Array {
  const writer = new Writer(192)
  for (const part of ['byzgrove/1/lasting', scope.cluster, scope.incarnation, scope.group, purpose]) {
    writer.utf8(part)
  }
  writer.bytes(subject)
  return writer.finish()
}

/** A membership put to work: what its members sign, and how many of them are enough. */
export class Committee implements Thresholds {
  readonly group: string
  readonly epoch: number
  /** The members' keys, by place. */
  readonly keys: readonly PublicKey[]
  readonly size: number
  readonly quorum: number
  readonly weakQuorum: number
  private readonly places: Map<PublicKey, number>
  private readonly domain: Uint8Array

  constructor(
    readonly scope: Scope,
    readonly membership: Membership,
  ) {
    const { epoch, f, replicas } = membership
    const { size, quorum, weakQuorum } = thresholdsOf(replicas.length, f)
    this.group = scope.group
    this.epoch = epoch
    this.keys = replicas.map(({ key }) => key)
    this.size = size
    this.quorum = quorum
    this.weakQuorum = weakQuorum
    this.places = new Map(this.keys.map((key, place) => [key, place]))
    assert(size >= 3 * f + 1 && this.places.size === size, 'a group has 3f+1 distinct members')

    const writer = new Writer()
    for (const part of ['byzgrove/1', scope.cluster, scope.incarnation, scope.group]) writer.utf8(part)
    writer.uint(epoch)
    this.domain = writer.finish()
  }

  placeOf(key: PublicKey): number | undefined {
    return this.places.get(key)
  }

  /** An empty tally of these members' votes. */
  tally<Vote = void>(): Tally<Vote> {
    return new Tally(this)
  }

  /** A tally of votes that name their signers. It checks no signature. */
  tallyOf<Vote extends { readonly signer: number }>(votes: readonly Vote[]): Tally<Vote> {
    return votes.reduce((tally, vote) => tally.add(vote.signer, vote), this.tally<Vote>())
  }

  /** A tally of what each member has to say, leaving out those for which `voteOf` gives nothing. */
  poll<Vote>(voteOf: (key: PublicKey) => Vote | undefined): Tally<Vote> {
    const tally = this.tally<Vote>()
    for (const [place, key] of this.keys.entries()) {
      const vote = voteOf(key)
      if (vote !== undefined) tally.add(place, vote)
    }
    return tally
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
    const key = this.keys[signer]
    return key !== undefined && keyring.verify(key, statement, signature)
  }

  /** Whether the signers are enough, and each is another member. Ask it first, so that nobody pays for more checks. */
  areEnough(votes: readonly { readonly signer: number }[], threshold: Threshold): boolean {
    const signers = this.tallyOf(votes)
    return signers.size === votes.length && signers.reaches(threshold)
  }

  /** Whether enough distinct members signed. One bad signature spoils the whole certificate. */
  certifies(keyring: Keyring, threshold: Threshold, statement: Uint8Array, all: Signatures): boolean {
    if (!this.areEnough(all, threshold)) return false
    return all.every(({ signer, signature }) => this.signedBy(keyring, signer, statement, signature))
  }
}

import {
  BEFORE_NUMBER,
  bool,
  bytes,
  encode,
  fixed,
  type Infer,
  inserted,
  list,
  optional,
  ownedBytes,
  struct,
  uint,
  union,
} from '../codec/index.js'
import { digestCodec, digestOf, MAX_REPLICAS, signatureCodec, signaturesCodec } from '../crypto/index.js'
import {
  FORWARD_LIMIT,
  MAX_BATCH_BYTES,
  MAX_BATCH_ENTRIES,
  MAX_ENTRY_BYTES,
  MAX_SUMMARY_BYTES,
  MAX_WINDOW_BATCHES,
} from './limits.js'

const NONCE_BYTES = 16

export const batchCodec = struct({ time: uint, entries: list(bytes(MAX_ENTRY_BYTES), MAX_BATCH_ENTRIES) })
export const bodyCodec = bytes(MAX_BATCH_BYTES)

/** What a new view puts at a position where nothing was prepared. */
export const NULL_BODY: Uint8Array = encode(batchCodec, { time: 0, entries: [] })
export const NULL_DIGEST: Uint8Array = digestOf(NULL_BODY)

const ballot = { view: uint, position: uint, digest: digestCodec }
const vote = { ...ballot, signature: signatureCodec }
export const ballotCodec = struct(ballot)
export const voteCodec = struct(vote)
export type Ballot = Infer<typeof ballotCodec>
export type Vote = Infer<typeof voteCodec>

/** For one batch: a quorum of prepares, a quorum of commits, or the prepares of all. */
export const certificateCodec = struct({ ...ballot, signatures: signaturesCodec })
export type Certificate = Infer<typeof certificateCodec>

/** A quorum's word that `summary` describes the state after the batch at `position`. */
export const checkpointCodec = struct({
  position: uint,
  summary: ownedBytes(MAX_SUMMARY_BYTES),
  signatures: signaturesCodec,
})
export type Checkpoint = Infer<typeof checkpointCodec>

/** The signed part of a view change: a stable position, and the last view prepared at each one above. */
export const attestationCodec = struct({
  /** Where two steps can decide: the last ballot accepted at each of those positions too, if its prepare was firm. */
  accepted: inserted(list(ballotCodec, MAX_WINDOW_BATCHES), BEFORE_NUMBER),
  stable: uint,
  prepared: list(struct({ position: uint, view: uint }), MAX_WINDOW_BATCHES),
})
export type Attestation = Infer<typeof attestationCodec>

/** What backs up attestations. It is not signed with them, so a new view carries one copy and not one each. */
const proofs = { stable: optional(checkpointCodec), prepared: list(certificateCodec, MAX_WINDOW_BATCHES) }

export const justificationCodec = struct({
  attestations: list(
    struct({ signer: uint, attestation: attestationCodec, signature: signatureCodec }),
    MAX_REPLICAS,
  ),
  ...proofs,
})
export type Justification = Infer<typeof justificationCodec>

const newView = { view: uint, justification: justificationCodec, signature: signatureCodec }
export const newViewCodec = struct(newView)
export type NewView = Infer<typeof newViewCodec>

export const consensusMessageCodec = union({
  /** PBFT's pre-prepare. Its signature is the primary's prepare vote. */
  propose: { view: uint, position: uint, body: bodyCodec, signature: signatureCodec },
  prepare: vote,
  commit: vote,
  checkpoint: { position: uint, summary: ownedBytes(MAX_SUMMARY_BYTES), signature: signatureCodec },
  forward: { entries: list(ownedBytes(MAX_ENTRY_BYTES), FORWARD_LIMIT.entries) },
  status: {
    view: uint,
    active: bool,
    wish: uint,
    decided: uint,
    stable: uint,
    /** Set while the sender may not vote: the stable position it waits for, or 0 until it knows. */
    recoveringTo: optional(uint),
  },
  'view-change': { view: uint, attestation: attestationCodec, signature: signatureCodec, ...proofs },
  'new-view': newView,
  stable: { checkpoint: checkpointCodec },
  fetch: { from: uint },
  decided: { certificate: certificateCodec, body: bodyCodec },
  'fetch-body': { position: uint, digest: digestCodec },
  body: { position: uint, body: bodyCodec },
  recover: { nonce: fixed(NONCE_BYTES) },
  horizon: { nonce: fixed(NONCE_BYTES), wish: uint, stable: optional(checkpointCodec) },
  /** The primary's prepare vote as the sender received it, shown to a peer that voted otherwise. */
  dispute: vote,
  /** The answer to a commit, from a member that decided without casting its own. */
  decision: { certificate: certificateCodec },
  /** A bit for each entry of a batch, set if the sender has found it good. */
  vouch: { position: uint, digest: digestCodec, good: ownedBytes(MAX_BATCH_ENTRIES / 8) },
})
export type ConsensusMessage = Infer<typeof consensusMessageCodec>
export type MessageOf<Kind extends ConsensusMessage['kind']> = Extract<ConsensusMessage, { kind: Kind }>

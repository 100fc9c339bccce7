/** What a group's log holds. A faulty primary may order anything, so each entry proves itself. */
import { checkpointCodec, MAX_BATCH_ENTRIES } from '../bft/index.js'
import { instanceCodec, MAX_PARCEL_BYTES, nameCodec } from '../byzcast/index.js'
import {
  bool,
  bytes,
  encode,
  type Infer,
  list,
  optional,
  struct,
  uint,
  union,
  VALUE_LIMITS,
} from '../codec/index.js'
import {
  type Committee,
  digestCodec,
  digestOf,
  type Keyring,
  lastingStatement,
  MAX_REPLICAS,
  publicKeyCodec,
  signatureCodec,
  signaturesCodec,
} from '../crypto/index.js'

/** Calls that one session may have unanswered. */
export const SESSION_WINDOW = 16_384
export const MAX_REQUEST_CALLS = 1024
/** A request stops growing here, but always takes its first call. */
export const REQUEST_TARGET_BYTES = 256 * 1024
const MAX_REQUEST_BYTES = 2 * VALUE_LIMITS.bytes

/** Room for an effect's result, or a refusal with its detail. */
export const MAX_VERDICT_BYTES = 128 * 1024

export const callCodec = struct({ name: nameCodec, model: nameCodec, args: bytes(VALUE_LIMITS.bytes) })
export type CallMessage = Infer<typeof callCodec>

export const runCodec = struct({ first: uint, count: uint })
/** Consecutive call numbers. */
export type Run = Infer<typeof runCodec>

export const requestCodec = union({
  /**
   * `serial` grows with each session that this process asks this group for. One that is above the id of its last
   * session can show that the opening is no replay.
   */
  open: { instance: instanceCodec, serial: uint },
  /** The calls are numbered from `first`. `done` lists earlier ones that are answered or given up. */
  calls: {
    session: uint,
    first: uint,
    done: list(runCodec, SESSION_WINDOW),
    calls: list(callCodec, MAX_REQUEST_CALLS),
  },
  close: { session: uint },
})
export type Request = Infer<typeof requestCodec>
export type CallsRequest = Extract<Request, { kind: 'calls' }>

/** It names no epoch, so a request stays good while the members change. */
export const requestStatement = (group: Committee, request: Uint8Array): Uint8Array =>
  lastingStatement(group.scope, 'request', digestOf(request))

/** Of the request at this place in the batch, only the first `calls` are let in. The rest are put off, or refused. */
const rationCodec = struct({ place: uint, calls: uint, refusesRest: bool })
export type Ration = Infer<typeof rationCodec>

export const entryCodec = union({
  request: { key: publicKeyCodec, request: bytes(MAX_REQUEST_BYTES), signature: signatureCodec },
  parcel: { from: nameCodec, epoch: uint, parcel: bytes(MAX_PARCEL_BYTES), signatures: signaturesCodec },
  /** Acknowledgements are cumulative, so the signers may differ, and the lowest counts. */
  ack: {
    from: nameCodec,
    epoch: uint,
    acks: list(struct({ signer: uint, upTo: uint, signature: signatureCodec }), MAX_REPLICAS),
  },
  /** Does nothing but carry the batch's time into an idle group, for a timeout that is due. */
  clock: {},
  handover: { group: nameCodec, checkpoint: checkpointCodec },
  /** How an effect ended: an answer that f + 1 members signed, or else proof that none can get so many. */
  effect: {
    epoch: uint,
    task: uint,
    answer: optional(bytes(MAX_VERDICT_BYTES)),
    verdicts: list(struct({ signer: uint, digest: digestCodec, signature: signatureCodec }), MAX_REPLICAS),
  },
  /** The primary's own word, and so it counts only as a batch's first entry. `drains` has the machine drain after it. */
  rations: { drains: bool, rations: list(rationCodec, MAX_BATCH_ENTRIES) },
  /** The word of f + 1 members, of this group or a neighbour, that at these times they were behind with their work. */
  busy: {
    from: nameCodec,
    epoch: uint,
    words: list(struct({ signer: uint, time: uint, signature: signatureCodec }), MAX_REPLICAS),
  },
})
export type LogEntry = Infer<typeof entryCodec>
export type EntryOf<Kind extends LogEntry['kind']> = Extract<LogEntry, { kind: Kind }>

/** The entry in which a client's request is ordered. */
export function signRequest(keyring: Keyring, group: Committee, request: Request): Uint8Array {
  const encoded = encode(requestCodec, request)
  const signature = keyring.sign(requestStatement(group, encoded))
  return encode(entryCodec, { kind: 'request', key: keyring.publicKey, request: encoded, signature })
}

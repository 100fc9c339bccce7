/** Everything that travels over a link. The link proves who sent it. */
import { MAX_MESSAGE_BYTES, STATE_KEY_LIMIT } from '../base/index.js'
import {
  bodyCodec,
  certificateCodec,
  checkpointCodec,
  consensusMessageCodec,
  MAX_ENTRY_BYTES,
} from '../bft/index.js'
import { MAX_PARCEL_BYTES, nameCodec } from '../byzcast/index.js'
import {
  added,
  binary,
  bool,
  bytes,
  encode,
  type Infer,
  list,
  optional,
  struct,
  text,
  tryDecode,
  uint,
  union,
  VALUE_LIMITS,
} from '../codec/index.js'
import { signatureCodec } from '../crypto/index.js'
import { MAX_ANSWER_BYTES } from '../response-models/index.js'
import { callCodec, MAX_REQUEST_CALLS, MAX_VERDICT_BYTES, runCodec, SESSION_WINDOW } from './entries.js'
import { settingsCodec } from './levels.js'
import { MAX_STUCK_RUNS, MAX_VOIDS, stuckRunCodec, voidCodec } from './runs.js'

export const MAX_HINT_BYTES = 4096
export const MAX_UNSEEN_RUNS = 32
const MAX_VERSIONS = 64

/** `answer` is compared between replicas. `hint` is one replica's text for people, and is not. */
const replyCodec = struct({
  number: uint,
  answer: bytes(MAX_ANSWER_BYTES),
  hint: optional(text(MAX_HINT_BYTES)),
})
export type Reply = Infer<typeof replyCodec>

export const MAX_LOG_BATCHES = 256
export const decisionCodec = struct({ certificate: certificateCodec, body: bodyCodec })
const storedKey = binary(STATE_KEY_LIMIT)

/** The sender's epoch, and the place of the primary that it follows. */
export interface PrimaryHint {
  readonly epoch: number
  readonly primary: number
}
const primaryHint = { epoch: uint, primary: uint }

export const messageCodec = union({
  // Inside a group.
  /** A heartbeat also names the epoch's settings, for a member that has no state to read them from. */
  consensus: { epoch: uint, message: consensusMessageCodec, settings: added(settingsCodec) },
  'state-request': { request: bytes(MAX_MESSAGE_BYTES) },
  'state-response': { response: bytes(MAX_MESSAGE_BYTES) },
  // Between neighbouring groups.
  parcel: { epoch: uint, parcel: bytes(MAX_PARCEL_BYTES), signature: signatureCodec },
  ack: { ...primaryHint, upTo: uint, signature: signatureCodec },
  /** To whoever sent a backup what only the primary needed. */
  redirect: primaryHint,
  // Membership. These prove themselves, so anyone may send them.
  announce: { group: nameCodec, epoch: uint, versions: list(uint, MAX_VERSIONS) },
  'ask-handover': { group: nameCodec, epoch: uint },
  handover: { group: nameCodec, epoch: uint, checkpoint: checkpointCodec },
  // Between a client and a group.
  submit: { entry: bytes(MAX_ENTRY_BYTES) },
  /** No session means that the group has no room for one. */
  opened: { ...primaryHint, serial: uint, session: optional(uint) },
  /** The calls in `unseen` never ran in the session, and never will. Others may have. */
  expired: { ...primaryHint, session: uint, unseen: added(list(runCodec, MAX_UNSEEN_RUNS)) },
  answers: { ...primaryHint, session: uint, replies: list(replyCodec, SESSION_WINDOW) },
  /** From destinations, under a direct model. `of` is how many there are. */
  parts: {
    epoch: uint,
    parts: list(struct({ entry: nameCodec, session: uint, of: uint, reply: replyCodec }), SESSION_WINDOW),
  },
  /** Reads that skip ordering, numbered from `first`. An empty answer declines one. */
  read: { first: uint, calls: list(callCodec, MAX_REQUEST_CALLS) },
  'read-answers': { epoch: uint, replies: list(replyCodec, SESSION_WINDOW) },
  inspect: {},
  /** An encoded `ReplicaReport`: one replica's word. */
  report: { report: bytes(VALUE_LIMITS.bytes) },
  /** Inside a group: how an effect ended for the sender. */
  verdict: { epoch: uint, task: uint, answer: bytes(MAX_VERDICT_BYTES), signature: signatureCodec },
  // Between a reader and one replica or observer. An answer repeats the `number` of its question.
  'ask-log': { number: uint, epoch: uint, from: uint, voidsFrom: added(uint) },
  /** Decided batches from there on, and the latest checkpoint. None, with `gone`, if it no longer has them. */
  log: {
    number: uint,
    epoch: uint,
    gone: bool,
    stable: optional(checkpointCodec),
    decisions: list(decisionCodec, MAX_LOG_BATCHES),
    more: added(
      struct({
        /** With the very first batch, the settings that the log began with. */
        settings: optional(settingsCodec),
        /** If asked for: all from there up to a position that the sender has executed, earliest first. */
        voids: optional(struct({ upTo: uint, proven: list(voidCodec, MAX_VOIDS) })),
      }),
    ),
  },
  'ask-changes': { number: uint, after: uint, from: storedKey, to: storedKey },
  /** The changes to a span of stored keys, of those numbered from `after` and below `upTo`. */
  changes: {
    number: uint,
    epoch: uint,
    expired: bool,
    upTo: uint,
    changes: list(
      struct({ number: uint, key: storedKey, value: optional(bytes(VALUE_LIMITS.bytes)) }),
      SESSION_WINDOW,
    ),
  },
  'ask-proof': { number: uint, key: storedKey },
  proof: { number: uint, epoch: uint, checkpoint: checkpointCodec, proof: bytes(MAX_MESSAGE_BYTES) },
  /** A read that one node answers from whatever it has applied. */
  peek: { number: uint, call: callCodec },
  peeked: { number: uint, position: uint, time: uint, reply: replyCodec },
  'ask-cut': { number: uint },
  /** The checkpoint of the latest backup, which is being kept for its reader. */
  cut: { number: uint, epoch: uint, mark: bytes(32), checkpoint: checkpointCodec },
  declined: { number: uint, code: nameCodec },
  /** To members and neighbours: the sender is up, and behind with its work. */
  busy: { epoch: uint, time: uint, signature: signatureCodec },
  // Inside a group, about runs of application code.
  /** All that the sender is stuck on. */
  stuck: { epoch: uint, runs: list(stuckRunCodec, MAX_STUCK_RUNS) },
  void: { epoch: uint, void: voidCodec },
  /** Sums over the outcomes of each batch from `from` on, and each outcome of one where the receiver's differ. */
  outcomes: {
    epoch: uint,
    from: uint,
    sums: bytes(VALUE_LIMITS.bytes),
    detail: optional(struct({ position: uint, runs: bytes(VALUE_LIMITS.bytes) })),
  },
  /** From a client: a signed change for a group whose log cannot carry it. */
  ruling: { change: bytes(VALUE_LIMITS.bytes) },
})
export type Message = Infer<typeof messageCodec>
export type MessageOf<Kind extends Message['kind']> = Extract<Message, { kind: Kind }>

export const encodeMessage = (message: Message): Uint8Array => encode(messageCodec, message)
export const decodeMessage = (encoded: Uint8Array): Message | undefined => tryDecode(messageCodec, encoded)

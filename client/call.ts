import { ByzgroveError, type ByzgroveErrorOptions, type PartitionFailure } from '../base/index.js'
import { decodeValue, equalBytes, tryDecode } from '../codec/index.js'
import type { Tally, Threshold } from '../crypto/index.js'
import { type Failure, isRefused, type Operation, refusalAtCaller } from '../partitions/index.js'
import { type Answer, answerCodec } from '../response-models/index.js'
import type { CallMessage } from '../wire/index.js'

/** Each member's encoded reply to one question. */
export type Replies = Tally<Uint8Array>

/** Counts a member's reply, and gives the answer in it if that reply has now reached the threshold. */
export function agreedAnswer(
  replies: Replies,
  threshold: Threshold,
  member: number,
  reply: Uint8Array,
): Answer | undefined {
  const isAgreed = replies.add(member, reply).reaches(threshold, (other) => equalBytes(other, reply))
  return isAgreed ? tryDecode(answerCodec, reply) : undefined
}

export interface CallListener {
  resolve(value: unknown): void
  reject(error: ByzgroveError): void
}

/** What the caller of one command asks for, and how it is told. */
export interface CallRequest extends CallMessage, CallListener {
  /** Absent from a reserved call, which is never tried again with other arguments. */
  readonly operation?: Operation
  readonly entry: string
  readonly destinations: readonly string[]
  readonly readOnly: boolean
  /** Whether a read of one partition may skip ordering. */
  readonly fast: boolean
  readonly timeoutMs: number
  readonly signal: AbortSignal | undefined
  /** Set under a direct model. It gets each destination's list of parts as that is accepted. */
  readonly onParts: ((parts: unknown[]) => void) | undefined
}

/** The calls that a client made in one tick. */
export interface Burst {
  readonly tick: number
  calls: number
}

/** A call from when it is made until it is answered or given up. */
export class Call {
  /** Whether it has been sent for ordering, and so may have run. */
  sent = false
  /** Whether it has had to wait for room, in the group or in its session. */
  foundNoRoom = false
  /** From the entry group's present members, since the call was last sent. */
  replies: Replies | undefined
  hint: string | undefined
  /** Under a direct model: the replies of each destination, and then its accepted part. */
  parts: Map<string, Replies | Answer> | undefined
  /** Takes the call out of whatever now holds it. */
  release: (() => void) | undefined

  constructor(
    /** That of its latest try. */
    public request: CallRequest,
    readonly deadline: number,
    readonly burst: Burst,
  ) {}
}

const described = ({ code, message, detail }: Failure): Omit<PartitionFailure, 'partition'> => {
  const value = decodeValue(detail)
  return value === undefined ? { code, message } : { code, message, detail: value }
}

/** One replica's word on what a body threw. It is offered as the cause, and never decides anything. */
export class ReplicaHint extends Error {
  override name = 'ReplicaHint'

  constructor(text: string) {
    super(text)
    // The text has the replica's stack, and this process's would only mislead.
    this.stack = `${this.name}: ${text}`
  }
}

export function errorOf(
  answer: Exclude<Answer, { kind: 'value' }>,
  call: Pick<Call, 'hint'> & { readonly request: Pick<CallRequest, 'destinations'> },
): ByzgroveError {
  const cause = call.hint === undefined ? {} : { cause: new ReplicaHint(call.hint) }
  if (answer.kind === 'overloaded') {
    const where = call.request.destinations.join(', ')
    return new ByzgroveError('overloaded', `Too many commands are waiting for ${where}. Nothing was changed.`)
  }
  if (answer.kind === 'failure') {
    return errorFor(answer.failure, answer.failure.message, cause)
  }
  const failures = answer.failures.map(({ partition, failure }) => ({ partition, ...described(failure) }))
  const first = answer.failures[0]!.failure
  const where = failures.map(({ partition }) => partition).join(', ')
  return errorFor(first, `${first.message} (at ${where})`, { failures, ...cause })
}

/** A `Refusal` if the application threw one, so that its codes can be told from Byzgrove's own. */
export function errorFor(
  cause: Failure,
  message = cause.message,
  options: ByzgroveErrorOptions = {},
): ByzgroveError {
  const all = { ...options, detail: decodeValue(cause.detail) }
  return isRefused(cause)
    ? refusalAtCaller(cause.code, message, all)
    : new ByzgroveError(cause.code, message, all)
}

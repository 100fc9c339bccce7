import { ByzgroveError, type PartitionFailure } from '../base/index.js'
import { decodeValue, equalBytes } from '../codec/index.js'
import type { Failure } from '../partitions/index.js'
import type { Answer } from '../response-models/index.js'
import type { CallMessage } from '../wire/index.js'

/** Each member's reply to one question. A member that replies again replaces its own. */
export class Votes {
  private readonly replies: (Uint8Array | undefined)[] = []
  count = 0

  /** Returns how many members have now given this reply. */
  add(member: number, reply: Uint8Array): number {
    if (!this.replies[member]) this.count++
    this.replies[member] = reply
    let equal = 0
    for (const other of this.replies) if (other && (other === reply || equalBytes(other, reply))) equal++
    return equal
  }
}

export interface CallListener {
  resolve(value: unknown): void
  reject(error: ByzgroveError): void
}

/** What the caller of one command asks for, and how it is told. */
export interface CallRequest extends CallMessage, CallListener {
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

/** A call from when it is made until it is answered or given up. */
export class Call {
  /** Whether it has been sent for ordering, and so may have run. */
  sent = false
  votes = new Votes()
  hint: string | undefined
  /** Under a direct model: the votes of each destination, and then its accepted part. */
  parts: Map<string, Votes | Answer> | undefined
  /** Takes the call out of whatever now holds it. */
  release: (() => void) | undefined

  constructor(
    readonly request: CallRequest,
    readonly deadline: number,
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
    const { code, message, detail } = described(answer.failure)
    return new ByzgroveError(code, message, { detail, ...cause })
  }
  const failures = answer.failures.map(({ partition, failure }) => ({ partition, ...described(failure) }))
  const { code, message, detail } = failures[0]!
  const where = failures.map(({ partition }) => partition).join(', ')
  return new ByzgroveError(code, `${message} (at ${where})`, { detail, failures, ...cause })
}

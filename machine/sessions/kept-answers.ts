/**
 * The answers that are kept for retries. They depend on results, so this is changed only from the pipeline, and
 * nothing that runs ahead of the pipeline may read it. So it never closes a session: an answer that must give way
 * shrinks to its outcome.
 */
import { decode, encode, tryDecode } from '../../codec/index.js'
import type { Limits } from '../../config/index.js'
import { failure } from '../../partitions/index.js'
import { type Answer, answerCodec, refusal, RESULT_LOST } from '../../response-models/index.js'
import { systemKey } from '../keys.js'
import type { CallRecord, Session } from './session.js'
import { Shares } from './shares.js'

const BYTES_PER_SESSION = 4 * 1024 * 1024
/** An answer this small is always kept. The limit on records of calls bounds those. */
const SMALL_BYTES = 128

export interface KeptCall {
  readonly session: Session
  readonly number: number
  readonly call: CallRecord
}

export class KeptAnswers {
  private bytes = 0
  /** Those that are not small, and would shrink. */
  private readonly large = new Shares<KeptCall>()

  constructor(
    private readonly limits: Limits,
    private readonly isShared: () => boolean,
    private readonly onShrunk: (session: Session) => void,
  ) {}

  keep(kept: KeptCall, answer: Answer, encoded: Uint8Array): void {
    const { large, limits } = this
    const fits =
      encoded.length <= SMALL_BYTES ||
      (kept.session.answerBytes + encoded.length <= BYTES_PER_SESSION &&
        (this.isShared() || this.bytes + encoded.length <= limits.answerBytes))
    this.add(kept, fits ? encoded : outcomeOf(answer))
    while (large.total > limits.answerBytes) this.shrink(large.oldestOf(large.largest()!))
  }

  /** Whether it counts as large depends on its bytes alone, so it is the same after a restore. */
  add(kept: KeptCall, encoded: Uint8Array): void {
    const { length } = (kept.call.answer = encoded)
    this.charge(kept.session, length)
    const answer = length > SMALL_BYTES ? tryDecode(answerCodec, encoded) : undefined
    if (answer && outcomeOf(answer).length < length) this.count(kept, length)
  }

  release(session: Session, number: number, call: CallRecord): void {
    const length = call.answer?.length ?? 0
    this.charge(session, -length)
    if (length > SMALL_BYTES) this.count({ session, number, call }, 0)
  }

  private shrink(kept: KeptCall): void {
    const { session, number, call } = kept
    const answer = decode(answerCodec, call.answer!)
    this.release(session, number, call)
    this.add(kept, outcomeOf(answer))
    this.onShrunk(session)
  }

  private count(kept: KeptCall, bytes: number): void {
    this.large.set(kept.session.key, systemKey('session', kept.session.id, kept.number), kept, bytes)
  }

  private charge(session: Session, bytes: number): void {
    session.answerBytes += bytes
    this.bytes += bytes
  }
}

const ENCODED_RESULT_LOST = encode(answerCodec, RESULT_LOST)

/** The least that still tells a caller whether its command took effect. */
function outcomeOf(answer: Answer): Uint8Array {
  if (answer.kind === 'value') return ENCODED_RESULT_LOST
  if (answer.kind === 'overloaded') return encode(answerCodec, answer)
  if (answer.kind === 'failure')
    return encode(answerCodec, refusal(answer.failure.code, 'The details were too large to keep.'))
  const failures = answer.failures.map((each) => ({ ...each, failure: failure(each.failure.code, '') }))
  return encode(answerCodec, { kind: 'failures', failures })
}

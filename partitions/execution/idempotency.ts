/** The answer to a call with an idempotency key is a row, written with the command's own and read by any repeat. */
import {
  bytes,
  decode,
  encode,
  equalBytes,
  type Infer,
  optional,
  struct,
  uint,
  union,
} from '../../codec/index.js'
import { type Attempt, failure, failureCodec, NOT_YET } from '../failure.js'
import { LIMITS } from '../limits.js'

export const endingCodec = union({
  result: { result: bytes(LIMITS.idempotentResultBytes) },
  failure: { failure: failureCodec },
})
export type KeptEnding = Infer<typeof endingCodec>

const answerRowCodec = struct({
  fingerprint: bytes(64),
  /** Absent while a call that calls out has yet to end. */
  answer: optional(struct({ expiresAt: uint, ending: endingCodec })),
})

const MISMATCH = failure(
  'idempotency-mismatch',
  'This idempotency key has been used for another command, or with other arguments. Nothing was changed.',
)
const PENDING = failure(NOT_YET.pending, 'An earlier call with this idempotency key has yet to end.')
const NOT_KEPT = failure(
  'result-unavailable',
  `An earlier call with this idempotency key took effect, and its result was over ${LIMITS.idempotentResultBytes} bytes.`,
)

export function endingOf(attempt: Attempt<Uint8Array>): KeptEnding {
  if (!attempt.ok) return { kind: 'failure', failure: attempt.failure }
  const fits = attempt.value.length <= LIMITS.idempotentResultBytes
  return fits ? { kind: 'result', result: attempt.value } : { kind: 'failure', failure: NOT_KEPT }
}

export function answerRow(fingerprint: Uint8Array, ending: KeptEnding | undefined, now: number): Uint8Array {
  return encode(answerRowCodec, {
    fingerprint,
    answer: ending && { expiresAt: now + LIMITS.idempotencyMs, ending },
  })
}

/** Completes the row of a call that called out. */
export const withEnding = (row: Uint8Array, ending: KeptEnding, now: number): Uint8Array =>
  answerRow(decode(answerRowCodec, row).fingerprint, ending, now)

export const expiryOf = (row: Uint8Array): number | undefined => decode(answerRowCodec, row).answer?.expiresAt

/** What a call is told in place of running, if the row shows that it is a repeat. */
export function answerIn(
  row: Uint8Array | undefined,
  fingerprint: Uint8Array,
  now: number,
): Attempt<Uint8Array> | undefined {
  if (!row) return undefined
  // Copied, since the answer outlives this run and the state's bytes may not.
  const kept = decode(answerRowCodec, Buffer.from(row))
  if (kept.answer && now >= kept.answer.expiresAt) return undefined
  if (!equalBytes(kept.fingerprint, fingerprint)) return { ok: false, failure: MISMATCH }
  const ending = kept.answer?.ending ?? { kind: 'failure', failure: PENDING }
  return ending.kind === 'result'
    ? { ok: true, value: ending.result }
    : { ok: false, failure: ending.failure }
}

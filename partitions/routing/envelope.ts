/** What a call may carry beside its arguments, from protocol level 2 on. It goes in front of them. */
import {
  type Infer,
  inserted,
  optional,
  Reader,
  startsWithInserted,
  struct,
  text,
  uint,
  unlessMalformed,
  Writer,
} from '../../codec/index.js'
import type { Application, Operation } from '../authoring/application.js'
import { dueTimerCodec } from '../execution/timers.js'
import { type Failure, failure } from '../failure.js'
import { LIMITS } from '../limits.js'
import { type Claim, normalizeClaims } from './claims.js'
import { claimsOfGuess, guessCodec, isWellFormed } from './guess.js'
import { encodeKey } from './keys.js'

const fieldsCodec = struct({
  guess: optional(guessCodec),
  idempotencyKey: optional(text(LIMITS.idempotencyKeyBytes)),
  /** The id of the snapshot that it reads. */
  snapshot: optional(uint),
  /** Only a group may give this, and no client. */
  timer: optional(dueTimerCodec),
})
const envelopeCodec = inserted(fieldsCodec)

export type Envelope = Partial<Infer<typeof fieldsCodec>>

export function inEnvelope(
  { guess, idempotencyKey, snapshot, timer }: Envelope,
  args: Uint8Array,
): Uint8Array {
  if (!guess && idempotencyKey === undefined && snapshot === undefined && !timer) return args
  const writer = new Writer(args.length + 64)
  envelopeCodec.write(writer, { guess, idempotencyKey, snapshot, timer })
  writer.raw(args)
  return writer.finish()
}

/** Bytes without a good envelope are given back whole, and `prepare` refuses them if they are no arguments either. */
export function openEnvelope(bytes: Uint8Array): { envelope?: Envelope; args: Uint8Array } {
  if (!startsWithInserted(bytes)) return { args: bytes }
  const reader = new Reader(bytes)
  const envelope = unlessMalformed(() => envelopeCodec.read(reader))
  if (!envelope || (envelope.guess && !isWellFormed(envelope.guess))) return { args: bytes }
  return { envelope, args: bytes.subarray(bytes.length - reader.remaining) }
}

/** Why the command cannot be called so, if it cannot. `isPlainCall` says that its result is the answer as it stands. */
export function faultOfEnvelope(
  { idempotencyKey, snapshot, guess }: Envelope,
  { name, kind, callsOut }: Operation,
  declared: readonly Claim[],
  isPlainCall: boolean,
): Failure | undefined {
  if (snapshot !== undefined) {
    const claims = [...declared, ...(guess ? claimsOfGuess(guess) : [])]
    const isRead = !callsOut && idempotencyKey === undefined && !claims.some((claim) => claim.write)
    return isRead
      ? undefined
      : failure('not-a-read', `${name} does more than read, so it cannot run on a snapshot.`)
  }
  if (idempotencyKey === undefined) return undefined
  if (idempotencyKey === '') return BAD_IDEMPOTENCY_KEY
  if (kind === 'multicast')
    return failure(
      'bad-option',
      `${name} is a multicast, which is not atomic, so it cannot have an idempotency key.`,
    )
  if (callsOut && !isPlainCall)
    return failure(
      'bad-option',
      `${name} calls out, so it can have an idempotency key only through \`call\`.`,
    )
  return undefined
}

export const BAD_IDEMPOTENCY_KEY: Failure = failure(
  'bad-option',
  `An idempotency key must be a text of 1 to ${LIMITS.idempotencyKeyBytes} bytes.`,
)

/** Whether a run can find that it needs keys beyond those declared. */
export const mayMiss = (application: Application, { kind, discover }: Operation): boolean =>
  kind === 'command' && (discover || application.indexes.size > 0)

/** Where the answer to a call with an idempotency key is kept. Any repeat claims the same key, wherever it enters. */
export const answerKeyOf = (idempotencyKey: string, callerKey: string): string =>
  encodeKey([idempotencyKey, callerKey])

/** All that a try claims. The caller's side and the entry group both go by this. */
export function claimsWith(
  { guess, idempotencyKey, timer }: Envelope,
  declared: readonly Claim[],
  callerKey: string,
): Claim[] {
  const claims = [...declared, ...(guess ? claimsOfGuess(guess) : [])]
  if (idempotencyKey !== undefined)
    claims.push({ from: answerKeyOf(idempotencyKey, callerKey), to: undefined, write: true })
  if (timer) claims.push({ from: timer.key, to: undefined, write: true })
  return normalizeClaims(claims)
}

import { bytes, type Codec, encodeValue, struct, text } from '../codec/index.js'
import { LIMITS } from './limits.js'

/** Why a command did nothing. All but `hint` is the same on every replica. */
export interface Failure {
  readonly code: string
  readonly message: string
  /** An encoded value. */
  readonly detail: Uint8Array
  /** Text from the engine or a validator. It varies between versions: never compare or store it. */
  readonly hint?: string
}

export type Attempt<T> =
  { readonly ok: true; readonly value: T } | { readonly ok: false; readonly failure: Failure }

export const failureCodec: Codec<Failure> = struct({
  code: text(LIMITS.nameBytes),
  message: text(LIMITS.failureMessageBytes),
  detail: bytes(LIMITS.failureDetailBytes),
})

const NO_DETAIL = encodeValue(undefined)
const MAX_UTF8_BYTES_PER_UNIT = 3

/** Cuts a text so that it takes at most `limitBytes` as UTF-8, and survives being encoded. */
export function fitText(value: string, limitBytes: number): string {
  return value.slice(0, Math.floor(limitBytes / MAX_UTF8_BYTES_PER_UNIT)).replace(/\p{Surrogate}/gu, '\ufffd')
}

export function failure(code: string, message: string): Failure {
  return { code, message: fitText(message, LIMITS.failureMessageBytes), detail: NO_DETAIL }
}

export const outOfSteps = (what: string, maxSteps: number): Failure =>
  failure(
    'out-of-steps',
    `${what} took more than ${maxSteps} steps. If that is no endless loop, raise \`maxSteps\` in the command's ` +
      "options or in the cluster's tuning.",
  )

export const outOfMemory = (what: string): Failure =>
  failure('out-of-memory', `${what} ran out of memory. Split the work into several calls.`)

export const didNotFinish = (what: string): Failure =>
  failure(
    'did-not-finish',
    `${what} ran out of time or memory, or ended the process that ran it. Split the work into several calls, or if ` +
      "it only needs longer, raise `maxSteps` in the command's options or in the cluster's tuning.",
  )

/** Whether a run that ended so may have used all the time or memory that it could get. */
export const isCostly = ({ code }: Failure): boolean =>
  code === 'out-of-steps' || code === 'out-of-memory' || code === 'did-not-finish'

const refusedText = (code: string): string => ` was refused: ${code}`

export const refused = (what: string, code: string): Failure => failure(code, what + refusedText(code))

/** Whether the application threw it as a `Refusal`. Those may have any code, but no message of Byzgrove's ends so. */
export const isRefused = ({ code, message }: Pick<Failure, 'code' | 'message'>): boolean =>
  message.endsWith(refusedText(code))

/** Whether Byzgrove itself gave the failure this code. */
export const hasOwnCode = (cause: Failure, code: string): boolean => cause.code === code && !isRefused(cause)

/** The failures that say "not yet". They are acted on, and neither shown to the application nor kept as an answer. */
export const NOT_YET = {
  /** The body went outside its claims. The detail is the guess for the next try. */
  missed: '@missed',
  /** A cross-partition body read rows that it has claimed, and was not given. The detail says which. */
  lacking: '@lacking',
  /** An earlier call with this idempotency key has yet to end. */
  pending: '@pending',
} as const

export const INDEX_NOT_READY = 'index-not-ready'

/** Ends an error about something that the cluster's level lacks. */
export const HOW_TO_RAISE =
  'needs protocol level 2. Once every replica runs this release, run `byzgrove members upgrade-protocol`.'

export const levelTooLow = (feature: string): Failure =>
  failure('level-too-low', `${feature} ${HOW_TO_RAISE}`)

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

/**
 * A timer is a row under its id, so it is set and cancelled atomically with a command's other writes. When it falls due,
 * its partition issues its command, which claims that row too. The command runs only if the row is still the same
 * timer's, and removes it or moves it on with its own writes.
 */
import {
  binary,
  bool,
  decode,
  encode,
  type Infer,
  list,
  optional,
  struct,
  text,
  uint,
} from '../../codec/index.js'
import { LIMITS } from '../limits.js'
import { requestCodec } from './request.js'

const name = text(2 * LIMITS.nameBytes)

const token = binary(128)

export const dueTimerCodec = struct({ key: binary(LIMITS.keyBytes), token })
/** A timer that has fallen due: its encoded id, and which use of that id it is. */
export type DueTimer = Infer<typeof dueTimerCodec>

export const timerRowCodec = struct({
  /** Tells it from every other timer that has had its id. */
  token,
  atMs: uint,
  everyMs: optional(uint),
  /** False once it has failed, unless it repeats. It is kept so that operators can see that. */
  isWaiting: bool,
  /** How its last run failed, if it did. */
  failure: optional(struct({ code: name, message: text(LIMITS.failureMessageBytes), atMs: uint })),
  request: requestCodec,
  caller: struct({ key: name, name: optional(name), roles: list(name, Number.MAX_SAFE_INTEGER) }),
})
export type TimerRow = Infer<typeof timerRowCodec>

export const isWaiting = (row: Uint8Array): boolean => decode(timerRowCodec, row).isWaiting

/** The row, if it is still that of the timer with this token. */
export function timerWith(token: string, row: Uint8Array | undefined): TimerRow | undefined {
  const timer = row && decode(timerRowCodec, row)
  return timer?.token === token && timer.isWaiting ? timer : undefined
}

/** What is left of a timer once its command has run. Times that went by while the group was down are passed over. */
export function timerAfter(
  timer: TimerRow,
  now: number,
  failure?: { code: string; message: string },
): Uint8Array | undefined {
  const { atMs, everyMs } = timer
  const noted = failure && { ...failure, atMs: now }
  if (everyMs === undefined)
    return noted && encode(timerRowCodec, { ...timer, isWaiting: false, failure: noted })
  const periods = Math.max(1, Math.floor((now - atMs) / everyMs) + 1)
  return encode(timerRowCodec, { ...timer, atMs: atMs + periods * everyMs, failure: noted })
}

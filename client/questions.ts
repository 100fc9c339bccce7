/** Questions that single nodes answer, outside any session. */
import { ByzgroveError } from '../base/index.js'
import type { PublicKey } from '../crypto/index.js'
import type { Message } from '../wire/index.js'
import type { Activity, Connection } from './connection.js'
import { DEFAULT_TIMEOUT_MS } from './limits.js'
import { type Listener, promised } from './listener.js'
import type { CallOptions } from './types.js'

export interface Inquiry<T> {
  /** Names it in messages. */
  readonly what: string
  /** Called at once and then at each tick, with the number that answers will carry. */
  ask(number: number, ticks: number): void
  /** Ends the inquiry by returning something, or by throwing. `renew` starts its time again. */
  hear(from: PublicKey, answer: Message, renew: () => void): T | undefined
}

export const inquire = <T>(connection: Connection, options: CallOptions, inquiry: Inquiry<T>): Promise<T> =>
  promised((listener) => startInquiry(connection, options, inquiry, listener))

export function startInquiry<T>(
  connection: Connection,
  { signal, timeoutMs = DEFAULT_TIMEOUT_MS }: CallOptions,
  inquiry: Inquiry<T>,
  listener: Listener<T>,
): void {
  let deadline = connection.now() + timeoutMs
  const renew = (): void => void (deadline = connection.now() + timeoutMs)
  let ticks = 0
  let begun: ReturnType<Connection['begin']> | undefined
  const fail = (error: unknown): void => {
    begun?.end()
    listener.reject(error as ByzgroveError)
  }
  const giveUp = (code: string, how: string): void => fail(new ByzgroveError(code, `${inquiry.what} ${how}.`))
  const activity: Activity = {
    tick() {
      if (signal?.aborted) giveUp('outcome-unknown', 'was aborted')
      else if (connection.now() >= deadline) giveUp('outcome-unknown', `timed out after ${timeoutMs} ms`)
      else inquiry.ask(begun!.number, ++ticks)
    },
    hear(from, answer) {
      let result: T | undefined
      try {
        result = inquiry.hear(from, answer, renew)
      } catch (error) {
        return fail(error)
      }
      if (result === undefined) return
      begun!.end()
      listener.resolve(result)
    },
    close: () => giveUp('closed', 'was cut short by close()'),
  }
  try {
    begun = connection.begin(activity)
    inquiry.ask(begun.number, 0)
  } catch (error) {
    fail(error)
  }
}

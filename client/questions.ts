/** Questions that single nodes answer, outside any session. */
import { ByzgroveError } from '../base/index.js'
import type { PublicKey } from '../crypto/index.js'
import type { Message } from '../wire/index.js'
import type { Connection } from './connection.js'
import { DEFAULT_TIMEOUT_MS } from './limits.js'
import type { CallOptions } from './types.js'

export interface Inquiry<T> {
  /** Names it in messages. */
  readonly what: string
  /** Called at once and then at each tick, with the number that answers will carry. */
  ask(number: number, ticks: number): void
  /** Ends the inquiry by returning something, or by throwing. `renew` starts its time again. */
  hear(from: PublicKey, answer: Message, renew: () => void): T | undefined
}

export function inquire<T>(
  connection: Connection,
  { signal, timeoutMs = DEFAULT_TIMEOUT_MS }: CallOptions,
  inquiry: Inquiry<T>,
): Promise<T> {
  return new Promise((resolve, reject) => {
    let deadline = connection.now() + timeoutMs
    const renew = (): void => void (deadline = connection.now() + timeoutMs)
    let ticks = 0
    const giveUp = (code: string, how: string): void => {
      end()
      reject(new ByzgroveError(code, `${inquiry.what} ${how}.`))
    }
    const { number, end } = connection.begin({
      tick() {
        if (signal?.aborted) giveUp('outcome-unknown', 'was aborted')
        else if (connection.now() >= deadline) giveUp('outcome-unknown', `timed out after ${timeoutMs} ms`)
        else inquiry.ask(number, ++ticks)
      },
      hear(from, answer) {
        try {
          const result = inquiry.hear(from, answer, renew)
          if (result === undefined) return
          resolve(result)
        } catch (error) {
          reject(error instanceof Error ? error : new Error(String(error)))
        }
        end()
      },
      close: () => giveUp('closed', 'was cut short by close()'),
    })
    inquiry.ask(number, 0)
  })
}

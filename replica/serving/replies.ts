/** Answers as they go to clients, whether ordered or not. */
import { encode } from '../../codec/index.js'
import { type Answer, answerCodec, hintOf } from '../../response-models/index.js'
import { MAX_HINT_BYTES, type Reply, SESSION_WINDOW } from '../../wire/index.js'

export const MESSAGE_TARGET_BYTES = 512 * 1024

export function replyOf(number: number, answer: Answer, encoded = encode(answerCodec, answer)): Reply {
  return { number, answer: encoded, hint: hintOf(answer)?.slice(0, MAX_HINT_BYTES / 3) }
}

/** Splits a list so that each piece fits one message. */
export function inMessages<T>(items: readonly T[], replyIn: (item: T) => Reply): (readonly T[])[] {
  const pieces: T[][] = [[]]
  let bytes = 0
  for (const item of items) {
    if (bytes > MESSAGE_TARGET_BYTES || pieces.at(-1)!.length === SESSION_WINDOW) {
      pieces.push([])
      bytes = 0
    }
    const { answer, hint } = replyIn(item)
    bytes += answer.length + 3 * (hint?.length ?? 0)
    pieces.at(-1)!.push(item)
  }
  return pieces
}

/** Who is told how a command ended, and what is noted of that in rows. */
import type { Command, ReplyTo } from '../../byzcast/index.js'
import { encode } from '../../codec/index.js'
import {
  type CommandRequest,
  type DueTimer,
  endingCodec,
  endingOf,
  type Failure,
  keepAnswer,
  openEnvelope,
  timerFailed,
} from '../../partitions/index.js'
import type { Answer } from '../../response-models/index.js'
import type { Task } from './task.js'

/** A command, and who waits for its answer. */
export interface Asked extends Pick<Task, 'replyTo' | 'caller' | 'isBackground'> {
  readonly name: string
  readonly timer?: DueTimer | undefined
}

export const askedBy = (
  { replyTo, caller, isBackground }: Omit<Asked, 'name'>,
  { name, args }: CommandRequest,
): Asked => ({
  replyTo,
  caller,
  isBackground,
  name,
  timer: openEnvelope(args).envelope?.timer,
})

/** The answer to a call with an idempotency key is kept by its own command, unless its plan `goesOn`. */
export function replyToOf(
  { origin, issued, extension }: Command,
  group: string,
  goesOn: boolean,
): ReplyTo | undefined {
  if (!origin) return issued?.replyTo
  const call = { group, session: origin.session, number: origin.number }
  const key = goesOn ? extension?.idempotency?.key : undefined
  return key === undefined ? { kind: 'call', ...call } : { kind: 'idempotent-call', ...call, key }
}

/** The failure of a whole command, or else of its first partition that failed. */
export function failureIn(answer: Answer): Failure | undefined {
  if (answer.kind === 'failure') return answer.failure
  return answer.kind === 'failures' ? answer.failures[0]!.failure : undefined
}

/**
 * The command that notes the answer in a row, if it must be. It is issued where the answer arises, and not where that is
 * sent, so that a backup holds it even if the reply is on its way.
 */
export function noteOf({ replyTo, timer }: Asked, answer: Answer): CommandRequest | undefined {
  const failure = failureIn(answer)
  if (timer && failure) return timerFailed(timer, failure)
  if (replyTo?.kind !== 'idempotent-call') return undefined
  const attempt =
    answer.kind === 'value'
      ? { ok: true as const, value: answer.value }
      : { ok: false as const, failure: failure! }
  return keepAnswer(replyTo.key, encode(endingCodec, endingOf(attempt)))
}

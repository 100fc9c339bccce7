/** For a command that another issued, the agenda is the caller's side: it sends the next try. */
import type { Command } from '../../byzcast/index.js'
import {
  type CommandRequest,
  type Failure,
  guessAfter,
  hasOwnCode,
  INDEX_NOT_READY,
  inEnvelope,
} from '../../partitions/index.js'
import type { Answer } from '../../response-models/index.js'

const RETRY_MS = {
  [INDEX_NOT_READY]: 1000,
  /** Each such try keeps others waiting until it is given up, so they get most of the time. */
  'partition-unavailable': 15_000,
} as const

/** The failure of a whole command, or else of its first partition that failed. */
export const failureIn = (answer: Answer): Failure | undefined =>
  answer.kind === 'failure'
    ? answer.failure
    : answer.kind === 'failures'
      ? answer.failures[0]!.failure
      : undefined

/** What to issue in place of passing the answer on, if it only says that the command could not run yet. */
export function nextTry(
  command: Command,
  answer: Answer | undefined,
): { request: CommandRequest; delayMs: number } | undefined {
  const { name, args, extension } = command
  if (!extension || answer?.kind !== 'failure') return undefined
  const guess = guessAfter(answer.failure)
  const delayMs = guess ? 0 : Object.entries(RETRY_MS).find(([code]) => hasOwnCode(answer.failure, code))?.[1]
  // A command that declares only reads is given up for good, and whoever waits for it is told.
  const isRead = delayMs === RETRY_MS['partition-unavailable'] && !extension.guess
  if (delayMs === undefined || isRead) return undefined
  const envelope = { guess: guess ?? extension.guess, timer: extension.timer }
  return { request: { name, args: inEnvelope(envelope, extension.sentArgs ?? args) }, delayMs }
}

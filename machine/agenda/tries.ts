/** For a command that another issued, the agenda is the caller's side: it sends the next try. */
import type { Command } from '../../byzcast/index.js'
import {
  type CommandRequest,
  guessAfter,
  hasOwnCode,
  INDEX_NOT_READY,
  inEnvelope,
} from '../../partitions/index.js'
import type { Answer } from '../../response-models/index.js'

const INDEX_RETRY_MS = 1000
/** A try keeps others waiting until it is given up, so they get most of the time. */
const GIVEN_UP_RETRY_MS = 15_000

export interface NextTry {
  readonly request: CommandRequest
  readonly delayMs: number
}

/** Only at protocol level 2. Other commands let go of their task at once, since a backup cannot hold one that is sent. */
export const mayNeedNextTry = ({ extension }: Command): boolean => extension !== undefined

/** What to issue in place of passing the answer on, if it only says that the command could not run yet. */
export function nextTry(
  { name, args, extension, issued }: Command,
  answer: Answer | undefined,
): NextTry | undefined {
  if (!extension || answer?.kind !== 'failure') return undefined
  const { failure } = answer
  const again = (delayMs: number, guess = extension.guess): NextTry => ({
    request: { name, args: inEnvelope({ guess, timer: extension.timer }, extension.sentArgs ?? args) },
    delayMs,
  })
  const wider = guessAfter(failure)
  if (wider) return again(0, wider)
  // A sweep's row would wait for ever, since the index waits for the sweep.
  const isRow = !issued || issued.replyTo?.kind === 'row'
  if (hasOwnCode(failure, INDEX_NOT_READY) && !isRow) return again(INDEX_RETRY_MS)
  // A command that declares only reads is given up for good, and whoever waits for it is told.
  const mayWrite = extension.discovers || extension.guess !== undefined
  return hasOwnCode(failure, 'partition-unavailable') && mayWrite ? again(GIVEN_UP_RETRY_MS) : undefined
}

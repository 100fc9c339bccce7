/**
 * Which rows the destinations of an atomic command send. From protocol level 2 a range goes whole only if it is small,
 * and otherwise as far as the body turns out to read it. Its keys are held meanwhile, so every round sees the same rows.
 */
import { NONE } from '../../base/index.js'
import {
  ANSWERS,
  type Application,
  type Collection,
  type Failure,
  hasOwnCode,
  LIMITS,
  loadsAfter,
  MAX_LOADS,
  REINDEX,
  TIMERS,
  usesAnswers,
  usesTimers,
} from '../../partitions/index.js'
import type { Command, Fetch } from '../items.js'

const KIB = 1024
/** A command that declares a range probably reads it. One that has only come to claim it may just append. */
const SMALL_BYTES = { declared: 64 * KIB, discovered: 4 * KIB } as const
/** A body that learns of one row in each round is sent more and more unasked, and in the end everything or nothing. */
const ROUNDS = { beforeGrowing: 2, most: 128 } as const
const MAX_LOADS_BYTES = 512 * KIB
const WHOLE: Collection = { limitBytes: LIMITS.declaredBytes }

/**
 * What a share may hold while it passes a holder, and what the kept writes in a command's ranges may come to. Each
 * command of a queue has its own copy of those, so past this one waits its turn and is collected afresh.
 */
export const PASSING_BYTES = 64 * KIB
/** Asks for what the first round asks for. By then nothing is left to pass. */
export const FETCH_AFRESH: Fetch = { round: 0, loads: NONE }

export function collectionFor(
  command: Command,
  application: Application,
  fetch: Fetch | undefined,
): Collection {
  const { extension, destinations } = command
  const ownTables = ownTablesOf(command, application)
  if (!extension) return ownTables ? { ...WHOLE, ownTables } : WHOLE
  const { idempotency, timer } = extension
  const keys = [...(idempotency ? [ANSWERS + idempotency.key] : []), ...(timer ? [TIMERS + timer.key] : [])]
  if (fetch && !fetch.loads) return { ...WHOLE, ownTables, keys }
  const isDeclared = !extension.discovers && !extension.guess
  const growth = 2 ** Math.max(0, (fetch?.round ?? 0) - ROUNDS.beforeGrowing)
  const smallBytes = Math.min(
    SMALL_BYTES[isDeclared ? 'declared' : 'discovered'] * growth,
    LIMITS.declaredBytes / (2 * destinations.length),
  )
  return { ...WHOLE, ownTables, keys, onDemand: { smallBytes, loads: fetch?.loads ?? NONE } }
}

/** Whether a row under the command's claims is one that its shares would bring. */
export const isCollected = ({ ownTables, keys }: Collection, key: string): boolean =>
  [TIMERS, ANSWERS].every((own) => !key.startsWith(own) || ownTables?.includes(own) || keys?.includes(key))

function ownTablesOf(command: Command, { tables }: Application): string[] | undefined {
  if (usesTimers(command)) return [TIMERS]
  if (usesAnswers(command)) return [ANSWERS]
  if (command.name !== REINDEX) return undefined
  return [...tables.values()].flatMap(({ indexes, listingPrefix }) =>
    indexes.length === 0 ? listingPrefix : [],
  )
}

/** What to ask for after a run has failed so, if that is not how the command ends. */
export function nextFetch(last: Fetch | undefined, cause: Failure, wasGathered: boolean): Fetch | undefined {
  const round = (last?.round ?? 0) + 1
  const whole = { round, loads: undefined }
  // Gaps, and loads that overlap or overshoot, may be too much where all that is claimed is not.
  if (!wasGathered) return (!last || last.loads) && hasOwnCode(cause, 'too-large') ? whole : undefined
  const lacking = loadsAfter(cause)
  if (!lacking) return undefined
  const loads = [...(last?.loads ?? NONE), ...lacking]
  const bytes = loads.reduce((sum, { from, to }) => sum + from.length + (to?.length ?? 0), 0)
  return round >= ROUNDS.most || loads.length > MAX_LOADS || bytes > MAX_LOADS_BYTES
    ? whole
    : { round, loads }
}

import { NONE } from '../../base/index.js'
import { NO_BYTES } from '../../codec/index.js'
import {
  answerIn,
  ANSWERS,
  collectDeclared,
  type Entry,
  type Failure,
  failure,
  isGap,
  isOpenEnded,
  LIMITS,
  pastState,
} from '../../partitions/index.js'
import { failedShare, joinFailures, type Share } from '../../response-models/index.js'
import type { StateView } from '../../state/index.js'
import { decodeEntries, encodeEntries } from '../entries.js'
import type { Executor } from '../executor.js'
import type { Command, Fetch } from '../items.js'
import { lazily } from '../pending.js'
import type { Ending } from './endings.js'
import { collectionFor, nextFetch } from './fetching.js'
import type { Complete, Kind } from './kind.js'

/**
 * A `@command` whose keys lie in several partitions. Each destination's share is the values of those keys,
 * which it then holds. The body runs once, at the entry group, and its writes go down with the settlement.
 */
export const atomic = (ending: Ending): Kind => ({
  ending,
  spansPartitions: true,
  holdsKeys: true,
  isBarrier: false,
  isTrial: false,
  runAtOnce: undefined,

  claimsHere: ({ layout, group }, { claims }) => layout.partitioner.clip('command', claims, group),

  runShare(executor, command, claims, fetch) {
    const application = executor.applicationOf(command)
    const ended = executor.failureOfSnapshot(command)
    const snapshot = command.extension?.snapshot
    return executor.step(claims, (state): Share => {
      if (ended) return failedShare(executor.group, ended)
      const rows = snapshot === undefined ? state : pastState(state, snapshot)
      const entries = collectDeclared(application, rows, claims, collectionFor(command, application, fetch))
      if (entries) return { value: encodeEntries(entries), failures: [] }
      return tooLarge(executor, command, state)
    })
  },

  partOf: () => undefined,

  combine,

  conclude(executor, complete) {
    const { command, own, fetch } = complete
    const gathered = (): Share => combine(executor, command, complete.shares)
    const values = (): readonly Entry[] | Failure => {
      const { value, failures } = gathered()
      const entries = value ? (decodeEntries(value) as Entry[]) : NONE
      return failures.length === 0 || entries.length > 0 ? entries : failures[0]!.failure
    }
    const job = executor.runOver(command, values, own?.job)
    const lacking = (): Fetch | undefined =>
      job.value.ok ? undefined : nextFetch(fetch, job.value.failure, gathered().failures.length === 0)
    return {
      conclusion: lazily(job, () => ending.fromOutcome(executor.answering(command), job.value)),
      writes: lazily(job, () => job.value.writes),
      lacking: mayHaveGaps(complete) ? lazily(job, lacking) : undefined,
    }
  },
})

/** It may not look at this group's own share, which a thread may have yet to get to. */
function mayHaveGaps({ command, claims, reports, fetch }: Complete): boolean {
  if (fetch) return fetch.loads !== undefined
  if (!command.extension || !command.claims.some(isOpenEnded)) return false
  return (
    claims?.some(isOpenEnded) === true ||
    reports.some((share) => share!.failures.length > 0 || decodeEntries(share!.value!).some(isGap))
  )
}

function combine(executor: Executor, command: Command, shares: readonly Share[]): Share {
  const failures = joinFailures(shares)
  const value =
    shares.length === 1
      ? (shares[0]!.value ?? NO_BYTES)
      : Buffer.concat(shares.flatMap((share) => share.value ?? []))
  if (failures.length === 0 && value.length <= LIMITS.declaredBytes) return { value, failures }
  const rows = { get: (key: string) => decodeEntries(value).find((entry) => entry[0] === key)?.[1] }
  return failures.length > 0
    ? { value: firstAnswerIn(rows, command), failures }
    : tooLarge(executor, command, rows)
}

/** A repeat gets its first answer, however large its rows have grown. So a share that fails still has that one row. */
function firstAnswerIn(rows: Pick<StateView, 'get'>, { extension, now }: Command): Uint8Array | undefined {
  if (!extension?.idempotency) return undefined
  const { key, fingerprint } = extension.idempotency
  const row = rows.get(ANSWERS + key)
  return answerIn(row, fingerprint, now) && encodeEntries([[ANSWERS + key, row]])
}

function tooLarge({ group }: Executor, command: Command, rows: Pick<StateView, 'get'>): Share {
  const { name, extension } = command
  const message = extension
    ? `What ${name} reads spans partitions, and is over ${LIMITS.declaredBytes} bytes or is found a row at a time. ` +
      'Read it in pages, declare its keys, or use a @multicast.' +
      (extension.snapshot === undefined
        ? ''
        : ' If many rows have been added since the snapshot, take a new one.')
    : `The keys that ${name} declares span partitions and hold more than ${LIMITS.declaredBytes} bytes. ` +
      'Declare fewer, or use a @multicast.'
  return { ...failedShare(group, failure('too-large', message)), value: firstAnswerIn(rows, command) }
}

import { NONE } from '../../base/index.js'
import { NO_BYTES } from '../../codec/index.js'
import {
  answerIn,
  ANSWERS,
  collectDeclared,
  type Entry,
  entryBytes,
  type Failure,
  failure,
  isGap,
  isOpenEnded,
  LIMITS,
  pastState,
} from '../../partitions/index.js'
import { failedShare, joinFailures, type Share } from '../../response-models/index.js'
import type { StateView } from '../../state/index.js'
import { decodeEntries, encodeEntries, where } from '../entries.js'
import type { Executor } from '../executor.js'
import type { Command, Fetch } from '../items.js'
import { lazily } from '../pending.js'
import type { Ending } from './endings.js'
import { collectionFor, FETCH_AFRESH, isCollected, nextFetch, PASSING_BYTES } from './fetching.js'
import type { Complete, Kind, Lacked } from './kind.js'

/**
 * A `@command` whose keys lie in several partitions. Each destination's share is the values of those keys,
 * which it then holds. The body runs once, at the entry group, and its writes go down with the settlement.
 */
export const atomic = (ending: Ending): Kind => ({
  ending,
  spansPartitions: true,
  holdsKeys: true,
  passes: true,
  isBarrier: false,
  isTrial: false,
  runAtOnce: undefined,

  claimsHere: ({ layout, group }, { claims }) => layout.partitioner.clip('command', claims, group),

  runShare(executor, command, claims, { fetch, isAhead }) {
    const application = executor.applicationOf(command)
    const ended = executor.failureOfSnapshot(command)
    const snapshot = command.extension?.snapshot
    return executor.step(claims, (state): Share => {
      if (ended) return failedShare(executor.group, ended)
      const rows = snapshot === undefined ? state : pastState(state, snapshot)
      const whole = collectionFor(command, application, fetch)
      const collection = isAhead ? { ...whole, limitBytes: PASSING_BYTES } : whole
      const entries = collectDeclared(application, rows, claims, collection)
      if (entries) return { value: encodeEntries(entries), failures: [] }
      return tooLarge(executor, command, state)
    })
  },

  partOf: () => undefined,

  combine,

  conclude(executor, complete, lacked) {
    const { command, own, fetch } = complete
    const gathered = (): Share =>
      combine(executor, command, lacked ? broughtUpToDate(executor, complete, lacked.get()) : complete.shares)
    const values = (): readonly Entry[] | Failure => {
      const { value, failures } = gathered()
      const entries = value ? (decodeEntries(value) as Entry[]) : NONE
      return failures.length === 0 || entries.length > 0 ? entries : failures[0]!.failure
    }
    const job = executor.runOver(command, values, [own?.job, lacked?.job])
    const lacking = (): Fetch | undefined => {
      if (job.value.ok) return undefined
      const wasGathered = gathered().failures.length === 0
      // What was passed may have deleted the rows that were too many, or added some that would have been left as a gap.
      return lacked && !wasGathered ? FETCH_AFRESH : nextFetch(fetch, job.value.failure, wasGathered)
    }
    return {
      conclusion: lazily(job, () => ending.fromOutcome(executor.answering(command), job.value)),
      writes: lazily(job, () => job.value.writes),
      lacking: mayHaveGaps(complete) || (lacked && mayMislead(complete)) ? lazily(job, lacking) : undefined,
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

/** Whether shares that were collected early might fail to be gathered, where later ones would not. */
const mayMislead = ({ command, reports }: Complete): boolean =>
  command.claims.some(isOpenEnded) || reports.some((share) => share!.failures.length > 0)

/** The shares without the rows that have changed since, and one more with those as they are now. */
function broughtUpToDate(
  executor: Executor,
  { command, shares }: Complete,
  lacked: Lacked,
): readonly Share[] {
  if (lacked === 'too-many') return [...shares, tooLarge(executor, command, new Map())]
  if (lacked.size === 0) return shares
  const unchanged = ({ value, failures }: Share): Share => ({
    value: value && encodeEntries(where(decodeEntries(value), (key) => !lacked.has(key))),
    failures,
  })
  const collection = collectionFor(command, executor.applicationOf(command), undefined)
  const written = where(lacked, (key) => lacked.get(key) !== undefined && isCollected(collection, key))
  const bytes = written.reduce((sum, [key, value]) => sum + entryBytes(key, value), 0)
  const changed =
    bytes > LIMITS.declaredBytes
      ? tooLarge(executor, command, lacked)
      : { value: encodeEntries(written), failures: NONE }
  return [...shares.map(unchanged), changed]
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

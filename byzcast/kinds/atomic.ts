import { NONE } from '../../base/index.js'
import { collectDeclared, type Entry, type Failure, failure, LIMITS } from '../../partitions/index.js'
import { failedShare, joinFailures, type Share } from '../../response-models/index.js'
import { decodeEntries, encodeEntries } from '../entries.js'
import type { Executor } from '../executor.js'
import type { Command } from '../items.js'
import { lazily } from '../pending.js'
import type { Ending } from './endings.js'
import type { Kind } from './kind.js'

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

  runShare(executor, command, claims) {
    const application = executor.applicationOf(command)
    return executor.step(claims, (state): Share => {
      const entries = collectDeclared(application, state, claims, LIMITS.declaredBytes)
      return entries ? { value: encodeEntries(entries), failures: [] } : tooLarge(executor, command)
    })
  },

  partOf: () => undefined,

  combine,

  conclude(executor, complete) {
    const { command, own } = complete
    const values = (): readonly Entry[] | Failure => {
      const { value, failures } = combine(executor, command, complete.shares)
      return value ? (decodeEntries(value) as Entry[]) : failures[0]!.failure
    }
    const job = executor.runOver(command, values, own?.job)
    return {
      conclusion: lazily(job, () => ending.fromOutcome(executor.answering(command), job.value)),
      writes: lazily(job, () => (job.value.ok ? job.value.writes : NONE)),
    }
  },
})

function combine(executor: Executor, command: Command, shares: readonly Share[]): Share {
  const failures = joinFailures(shares)
  if (failures.length > 0) return { value: undefined, failures }
  const value = shares.length === 1 ? shares[0]!.value! : Buffer.concat(shares.map((share) => share.value!))
  return value.length <= LIMITS.declaredBytes ? { value, failures } : tooLarge(executor, command)
}

function tooLarge({ group }: Executor, { name }: Command): Share {
  const message =
    `The keys that ${name} declares span partitions and hold more than ${LIMITS.declaredBytes} bytes. ` +
    'Declare fewer, or use a @multicast.'
  return failedShare(group, failure('too-large', message))
}

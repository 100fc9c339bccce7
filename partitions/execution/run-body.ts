/** The one way a body runs: inline, on a thread, or over values gathered from several partitions. */
import { assert } from '../../base/index.js'
import { decodeValue, encodeValue } from '../../codec/index.js'
import type { StateView } from '../../state/index.js'
import { type Application, MIGRATION } from '../authoring/application.js'
import { LIMITS } from '../limits.js'
import type { Partitioner } from '../routing/partitioner.js'
import { Guard, isStackOverflow, outOfStack } from './guard.js'
import type { Invocation, Outcome } from './invocation.js'
import { PlanBuilder } from './plan.js'
import { Transaction } from './transaction.js'

export interface Program {
  readonly applications: ReadonlyMap<number, Application>
  readonly partitioner: Partitioner
}

const NO_RESULT = encodeValue(undefined)

/** The outcome of a body that ran out of stack where no larger one is to be had. */
export const outOfStackOutcome = ({ name }: Invocation): Outcome => ({
  ok: false,
  failure: outOfStack(name),
  usedContext: false,
})

/**
 * Changes nothing: the writes are in the outcome. Returns `undefined` if the body ran out of stack, or if
 * `mustYield`, which is asked now and then, said yes. Throws whatever `view` threw, even if the body caught it.
 */
export function runBody(
  { applications, partitioner }: Program,
  invocation: Invocation,
  view: StateView,
  crossPartition: boolean,
  mustYield?: (isAtTable: boolean) => boolean,
): Outcome | undefined {
  const application = applications.get(invocation.version)
  const operation = application?.operations.get(invocation.name)
  assert(application && operation, 'only commands of a loaded version are run')
  const args = operation.name === MIGRATION ? [] : (decodeValue(invocation.args) as unknown[])
  const localLimitBytes =
    operation.name === MIGRATION ? LIMITS.migrationWriteSetBytes : LIMITS.localWriteSetBytes
  const guard = new Guard(operation.name, invocation.maxSteps, mustYield)
  const transaction = new Transaction(guard, {
    application,
    partitioner,
    invocation,
    view,
    ownKeysOnly: operation.kind === 'multicast',
    writeLimitBytes: crossPartition ? LIMITS.writeSetBytes : localLimitBytes,
  })

  const attempt = guard.attempt(() => {
    if (!operation.synchronous) guard.refuseAsync()
    const { instances } = application
    const instance = instances?.create()
    const before = instances?.snapshot(instance!)
    const callsOut = operation.callsOut && operation.kind === 'command'
    const planner = callsOut ? new PlanBuilder(guard, application, invocation.depth ?? 0) : undefined
    guard.body = transaction
    guard.planner = planner
    const result = guard.synchronous(operation.body.apply(instance, args))
    guard.body = guard.planner = undefined
    const changed = instances?.changedField(instance!, before!)
    if (changed !== undefined) {
      guard.fail(
        'field-write',
        `${operation.name} changed the field ${changed}, which is not replicated. Keep state in a table.`,
      )
    }
    try {
      if (planner) return planner.encode(result)
      return result === undefined ? NO_RESULT : encodeValue(result, 'result')
    } catch (error) {
      return guard.rethrow(error)
    }
  })

  const { interrupted, interruption, usedContext, writes } = transaction
  if (interrupted && !isStackOverflow(interruption)) throw interruption
  if (interrupted || guard.overflowed || guard.isCutShort) return undefined
  return attempt.ok
    ? { ok: true, result: attempt.value, writes, usedContext }
    : { ok: false, failure: attempt.failure, usedContext }
}

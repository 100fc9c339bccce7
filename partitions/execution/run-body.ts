/** The one way a body runs: inline, on a thread, or over values gathered from several partitions. */
import { assert } from '../../base/index.js'
import { decode, decodeValue, encodeValue } from '../../codec/index.js'
import type { StateView } from '../../state/index.js'
import { type Application, MIGRATION, type Operation } from '../authoring/application.js'
import { type Attempt, hasOwnCode, INDEX_NOT_READY } from '../failure.js'
import { LIMITS } from '../limits.js'
import { ANSWERS, TIMERS } from '../own-tables.js'
import type { Partitioner } from '../routing/partitioner.js'
import { validate } from '../routing/prepare.js'
import { Guard, isStackOverflow, outOfStack } from './guard.js'
import { answerIn, answerRow, endingOf } from './idempotency.js'
import { failedWith, type Invocation, NO_WRITES, type Outcome } from './invocation.js'
import { pastState } from './past.js'
import { PlanBuilder, planCodec, planOfValue } from './plan.js'
import { timerAfter, timerWith } from './timers.js'
import { Transaction } from './transaction.js'

export interface Program {
  readonly applications: ReadonlyMap<number, Application>
  readonly partitioner: Partitioner
}

const NO_RESULT = encodeValue(undefined)

/** The outcome of a body that ran out of stack where no larger one is to be had. */
export const outOfStackOutcome = ({ name }: Invocation): Outcome => failedWith(outOfStack(name))

/** Whether its body gives an encoded plan in place of a bare result. */
const givesPlan = ({ callsOut, kind }: Operation): boolean => callsOut && kind === 'command'

/**
 * Changes nothing: the writes are in the outcome. Returns `undefined` if the body ran out of stack, or if
 * `mustYield`, which is asked now and then, said yes. Throws whatever `state` threw, even if the body caught it.
 */
export function runBody(
  { applications, partitioner }: Program,
  invocation: Invocation,
  state: StateView,
  crossPartition: boolean,
  mustYield?: (isAtTable: boolean) => boolean,
): Outcome | undefined {
  const { extension, now } = invocation
  const application = applications.get(invocation.version)
  const operation = application?.operations.get(invocation.name)
  assert(application && operation, 'only commands of a loaded version are run')
  const idempotency = extension?.idempotency
  const repeated = idempotency && answerIn(state.get(ANSWERS + idempotency.key), idempotency.fingerprint, now)
  if (repeated) return withoutRunning(operation, repeated)
  const timer = extension?.timer && timerWith(extension.timer.token, state.get(TIMERS + extension.timer.key))
  if (extension?.timer && !timer) return withoutRunning(operation, { ok: true, value: NO_RESULT })

  const args = operation.name === MIGRATION ? [] : (decodeValue(invocation.args) as unknown[])
  const localLimitBytes =
    operation.name === MIGRATION ? LIMITS.migrationWriteSetBytes : LIMITS.localWriteSetBytes
  const guard = new Guard(operation.name, invocation, mustYield)
  const transaction = new Transaction(guard, {
    application,
    operation,
    partitioner,
    invocation,
    // Gathered values are those of the snapshot already.
    view: extension?.snapshot === undefined || crossPartition ? state : pastState(state, extension.snapshot),
    writeLimitBytes: crossPartition ? LIMITS.writeSetBytes : localLimitBytes,
  })
  const { rows } = transaction
  const attempt = guard.attempt(() => {
    if (timer) rows.write(TIMERS + extension.timer!.key, timerAfter(timer, now))
    const values = extension?.isUntransformed ? validate(guard, operation.schema!, args) : args
    return callBody(guard, transaction, { application, operation, depth: invocation.depth ?? 0 }, values)
  })

  const { discovery, usedContext } = transaction
  if (rows.interrupted && !isStackOverflow(rows.interruption)) throw rows.interruption
  if (rows.interrupted || guard.overflowed || guard.isCutShort) {
    if (mustYield || !discovery?.isIncomplete) return undefined
    discovery.keepFirst()
  }
  if (discovery?.isIncomplete)
    return { ok: false, failure: discovery.failure, writes: NO_WRITES, usedContext }
  const { writes } = rows
  if (!attempt.ok) writes.clear()
  if (idempotency && (attempt.ok || !hasOwnCode(attempt.failure, INDEX_NOT_READY)))
    writes.set(ANSWERS + idempotency.key, answerRowAfter(operation, attempt, idempotency.fingerprint, now))
  return attempt.ok
    ? { ok: true, result: attempt.value, writes, usedContext }
    : { ok: false, failure: attempt.failure, writes, usedContext }
}

function callBody(
  guard: Guard,
  transaction: Transaction,
  { application, operation, depth }: { application: Application; operation: Operation; depth: number },
  args: unknown[],
): Uint8Array {
  if (!operation.synchronous) guard.refuseAsync()
  const { instances } = application
  const instance = instances?.create()
  const before = instances?.snapshot(instance!)
  const planner = givesPlan(operation) ? new PlanBuilder(guard, application, depth) : undefined
  guard.body = transaction
  guard.planner = planner
  const result = guard.synchronous(operation.body.apply(instance, args))
  guard.body = guard.planner = undefined
  transaction.finish()
  const changed = instances?.changedField(instance!, before!)
  if (changed !== undefined) {
    guard.fail(
      'field-write',
      `${operation.name} changed the field ${changed}, which is not replicated. Keep state in a table.`,
    )
  }
  if (planner) return planner.encode(result)
  return result === undefined ? NO_RESULT : guard.encode(result, 'result')
}

function withoutRunning(operation: Operation, attempt: Attempt<Uint8Array>): Outcome {
  if (!attempt.ok) return failedWith(attempt.failure)
  const result = givesPlan(operation) ? planOfValue(attempt.value) : attempt.value
  return { ok: true, result, writes: NO_WRITES, usedContext: false }
}

/** A call whose plan goes on has no answer yet. Its entry group adds that when the plan ends. */
function answerRowAfter(
  operation: Operation,
  attempt: Attempt<Uint8Array>,
  fingerprint: Uint8Array,
  now: number,
): Uint8Array {
  if (!attempt.ok || !givesPlan(operation)) return answerRow(fingerprint, endingOf(attempt), now)
  const { ending } = decode(planCodec, attempt.value)
  return answerRow(
    fingerprint,
    ending.kind === 'value' ? endingOf({ ok: true, value: ending.value }) : undefined,
    now,
  )
}

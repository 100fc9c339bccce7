/** A saga's journal, and the rule that says what it does next. */
import { decode, decodeValue, encode, encodeValue } from '../../codec/index.js'
import { LIMITS, type Plan, type PlannedAction, type Result } from '../../partitions/index.js'
import { type Answer, answerCodec } from '../../response-models/index.js'
import { resultOf, type Saga } from './task.js'

/** A step that fails with one of these codes may have taken effect all the same. */
const UNKNOWN_OUTCOMES = ['effect-timeout', 'effect-disagreement', 'result-unavailable']
const RETRY_MS = { first: 500, most: 60_000 } as const

export interface Launch {
  /** The step's place in the journal. */
  readonly step: number
  readonly action: PlannedAction
  readonly undoing: boolean
  readonly delayMs: number
}

/** The saga as it now stands, what to start, and its result if it is over. */
export interface Progress {
  readonly saga: Saga
  readonly launches: readonly Launch[]
  readonly result?: Result<unknown>
}

export function beginSaga({ tiers, next }: Extract<Plan['ending'], { kind: 'saga' }>): Progress {
  const steps = tiers.flat().map(() => ({ busy: false, owed: false, retries: 0, result: undefined }))
  return launchTier({ tiers, next, steps, tier: 0, failure: undefined }, false)
}

/** Takes the answer to a step's action or, if the saga is undoing that tier, to its compensation. */
export function takeAnswer(before: Saga, step: number, undoing: boolean, answer: Answer): Progress {
  const record = { ...before.steps[step]!, busy: false }
  const saga = { ...before, steps: before.steps.with(step, record) }
  const result = resultOf(answer)
  const isUnknown = !result.ok && (answer.kind === 'failures' || UNKNOWN_OUTCOMES.includes(result.code))
  if (undoing && !result.ok) {
    const delayMs = Math.min(RETRY_MS.first * 2 ** Math.min(record.retries++, 16), RETRY_MS.most)
    record.busy = true
    return { saga, launches: [{ step, action: saga.tiers.flat()[step]!.undo!, undoing, delayMs }] }
  }
  record.owed = !undoing && (result.ok || isUnknown)
  if (!undoing && answer.kind === 'value' && answer.value.length <= LIMITS.resultBytes)
    record.result = answer.value
  if (!result.ok) saga.failure ??= encode(answerCodec, answer)
  if (saga.steps.some(({ busy }) => busy)) return { saga, launches: [] }
  if (saga.failure) return undoFrom(saga)
  if (saga.tier + 1 < saga.tiers.length) return launchTier({ ...saga, tier: saga.tier + 1 }, false)
  const values = saga.steps.map((each) => decodeValue(each.result ?? encodeValue(undefined)))
  return {
    saga,
    launches: [],
    result: { ok: true, value: saga.tiers.map((tier) => values.splice(0, tier.length)) },
  }
}

function undoFrom(saga: Saga): Progress {
  for (let tier = saga.tier; tier >= 0; tier--) {
    const progress = launchTier({ ...saga, tier }, true)
    if (progress.launches.length > 0) return progress
  }
  return { saga, launches: [], result: resultOf(decode(answerCodec, saga.failure!)) }
}

function launchTier(saga: Saga, undoing: boolean): Progress {
  const first = saga.tiers.slice(0, saga.tier).flat().length
  const launches = saga.tiers[saga.tier]!.flatMap(({ run, undo }, place): Launch[] => {
    const step = first + place
    const action = undoing ? saga.steps[step]!.owed && undo : run
    return action ? [{ step, action, undoing, delayMs: 0 }] : []
  })
  const steps = saga.steps.map((record, at) => ({
    ...record,
    busy: launches.some(({ step }) => step === at),
  }))
  return { saga: { ...saga, steps }, launches }
}

import { decode, decodeValue } from '../../codec/index.js'
import { type Outcome, type Plan, planCodec, planFinish } from '../../partitions/index.js'
import { type Answer, reduceModel, type Share } from '../../response-models/index.js'
import { type Answering, NOTHING } from '../answering.js'

/**
 * How a command's results become its conclusion. That follows from its decorator and from `callsOut`, and is
 * the same however many partitions its arguments happen to reach.
 */

/** How a command ended. It has no answer yet if its plan ends in an effect, a command or a saga. */
export interface Conclusion {
  readonly answer: Answer | undefined
  readonly plan?: Plan
}

export interface Ending {
  /** Whether the conclusion may hold a plan, which adds tasks to the entry group's agenda. */
  readonly leavesTasks: boolean
  /** The response model that the command must have when another command issues it. */
  readonly modelWhenIssued?: string
  shareOf(answering: Answering, outcome: Outcome): Share
  fromOutcome(answering: Answering, outcome: Outcome): Conclusion
  fromShares(answering: Answering, shares: readonly Share[]): Conclusion
}

/** A body that runs once fails once, so its caller gets a failure, and not a list of them by partition. */
const failingOnce = (answer: Answer): Answer =>
  answer.kind === 'failures' ? { kind: 'failure', ...answer.failures[0]! } : answer

function fromPlan(encoded: Uint8Array, answerWith: (value: Uint8Array) => Answer): Conclusion {
  const plan = decode(planCodec, encoded)
  return { answer: plan.ending.kind === 'value' ? answerWith(plan.ending.value) : undefined, plan }
}

/** A `@command`. */
export const resultOfBody: Ending = {
  leavesTasks: false,
  shareOf: (answering, outcome) => answering.lift(outcome),
  fromOutcome: (answering, outcome) => ({ answer: failingOnce(answering.answerFor(outcome)) }),
  fromShares: (answering, shares) => ({ answer: failingOnce(answering.finish(shares)) }),
}

/** A `@command` that calls out. Its body gives an encoded plan, which no response model may touch. */
export const planOfBody: Ending = {
  leavesTasks: true,
  shareOf: (answering, outcome) =>
    outcome.ok ? { value: outcome.result, failures: [] } : answering.failed(outcome.failure),
  fromOutcome: (answering, outcome) =>
    planOfBody.fromShares(answering, [planOfBody.shareOf(answering, outcome)]),
  fromShares(answering, shares) {
    const { value } = shares[0]!
    if (!value) return resultOfBody.fromShares(answering, shares)
    return fromPlan(value, (result) => failingOnce(answering.answerFor({ ...NOTHING, result })))
  },
}

/** A `@multicast`. */
export const resultOfShares: Ending = {
  leavesTasks: false,
  shareOf: (answering, outcome) => answering.lift(outcome),
  fromOutcome: (answering, outcome) => ({ answer: answering.answerFor(outcome) }),
  fromShares: (answering, shares) => ({ answer: answering.finish(shares) }),
}

/** A `@multicast` that calls out. It does so from its `finish`, which only the reducing model runs. */
export const planOfFinish: Ending = {
  leavesTasks: true,
  modelWhenIssued: reduceModel.name,
  shareOf: (answering, outcome) => answering.lift(outcome),
  fromOutcome: (answering, outcome) => planOfFinish.fromShares(answering, [answering.lift(outcome)]),
  fromShares(answering, shares) {
    const { command, application, gatherer, runHook } = answering
    const { name, model, issued } = command
    if (model !== reduceModel.name) return resultOfShares.fromShares(answering, shares)
    const total = gatherer.combine(shares)
    if (!total.value) return resultOfShares.fromShares(answering, [total])
    const finish = (): unknown => application.operations.get(name)!.finish!(decodeValue(total.value!))
    const planned = gatherer.shareOf(
      runHook('finish', (allowance) => planFinish(application, name, issued?.depth ?? 0, finish, allowance)),
    )
    if (!planned.value) return resultOfShares.fromShares(answering, [planned])
    return fromPlan(planned.value, (value) => ({ kind: 'value', value }))
  },
}

import { ByzgroveError } from '../../base/index.js'
import { explain } from './explain.js'
import { Machine } from './machine.js'
import type { Model, Operation } from './model.js'
import { Search, type Verdict } from './search.js'
import { Timeline } from './timeline.js'

export type { Verdict }

const DEFAULT_MAX_STEPS = 1_000_000

/** Settings of {@link checkLinearizability}. */
export interface LinearizabilityOptions {
  /**
   * After about this many calls of `step` on one part of a history, that part is `undecided`.
   * It bounds memory too, since each step may leave one state to come back to. The default is 1,000,000.
   */
  readonly maxSteps?: number
}

/** What {@link checkLinearizability} found. */
export interface LinearizabilityResult {
  /** `undecided` is not a pass: the search ran out of steps before it found an order. */
  readonly verdict: Verdict
  /** For people. Unless the history is linearizable, it shows where the search got stuck. */
  readonly explanation: string
  /** How many times the search called `step`. */
  readonly steps: number
}

/** Whether some order of the operations respects real time and gives every recorded output. */
export function checkLinearizability<State, Input, Output>(
  model: Model<State, Input, Output>,
  operations: readonly Operation<Input, Output>[],
  { maxSteps = DEFAULT_MAX_STEPS }: LinearizabilityOptions = {},
): LinearizabilityResult {
  if (!(maxSteps >= 1)) throw new RangeError(`maxSteps must be at least 1, and is ${maxSteps}.`)
  operations.forEach(checkTimes)
  let steps = 0
  let undecided: string | undefined
  for (const part of model.partition?.(operations) ?? [operations]) {
    const timeline = new Timeline(part, model.footprint?.bind(model))
    const machine = new Machine(model)
    const search = new Search(timeline, machine, maxSteps)
    const verdict = search.run()
    steps += machine.steps
    if (verdict === 'linearizable') continue
    const subject = `${part.length} operations${model.partition ? ' in one part of the history' : ''}`
    const detail = explain(search.furthest, timeline, machine)
    if (verdict === 'not-linearizable') {
      return { verdict, explanation: `No order of the ${subject} explains their results.\n${detail}`, steps }
    }
    // This part is undecided, but the check goes on: a later part that is provably wrong would say more.
    undecided ??=
      `No order of the ${subject} was found or ruled out in ${maxSteps} steps. ` +
      `Raise \`maxSteps\`, or narrow the search with \`footprint\` or \`partition\`.\n${detail}`
  }
  if (undecided !== undefined) return { verdict: 'undecided', explanation: undecided, steps }
  return {
    verdict: 'linearizable',
    explanation: `One order explains all ${operations.length} operations.`,
    steps,
  }
}

function checkTimes({ start, end, output }: Operation<unknown, unknown>, index: number): void {
  const refuse = (fault: string): never => {
    throw new ByzgroveError('bad-history', `The operation at index ${index} ${fault}.`)
  }
  if (!Number.isFinite(start)) refuse('has no finite `start`')
  if (end === undefined) {
    // With no end the outcome counts as unknown, so an output would go unchecked, and a wrong one would pass.
    if (output !== undefined) refuse('has an `output` but no `end`')
  } else if (!Number.isFinite(end)) refuse('has an `end` that is not finite. Omit it for an unknown outcome')
  else if (end < start) refuse(`ends at ${end}, before its start at ${start}`)
}

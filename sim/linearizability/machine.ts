import { ByzgroveError } from '../../base/index.js'
import { toBinary } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { canonical } from './canonical.js'
import type { Model, Operation } from './model.js'

/** A `step` that changes its argument would corrupt the search, so the first ones are watched. */
const WATCHED_STEPS = 64
/** Longer fingerprints are kept as digests, so that memory does not grow with the size of a state. */
const MAX_FINGERPRINT_CHARACTERS = 64

/** Runs a model, with its defaults filled in, and counts the steps taken. */
export class Machine<State, Input, Output> {
  steps = 0

  constructor(readonly model: Model<State, Input, Output>) {}

  /** The state after the operation, unless it would have returned something else here. */
  apply(state: State, operation: Operation<Input, Output>): { readonly state: State } | undefined {
    const before = this.steps++ < WATCHED_STEPS ? this.fingerprint(state) : undefined
    const next = this.model.step(state, operation.input)
    if (before !== undefined && before !== this.fingerprint(state)) {
      throw new ByzgroveError(
        'bad-model',
        "The model's `step` changed the state it was given. Return a copy.",
      )
    }
    return operation.end === undefined || this.matches(next.output, operation) ? next : undefined
  }

  fingerprint(state: State): string {
    const text = this.model.fingerprint ? this.model.fingerprint(state) : canonical(state)
    if (text.length <= MAX_FINGERPRINT_CHARACTERS) return `=${text}`
    return `#${toBinary(digestOf(Buffer.from(text, 'utf16le')))}`
  }

  private matches(expected: Output, { input, output }: Operation<Input, Output>): boolean {
    if (this.model.matches) return this.model.matches(expected, output as Output, input)
    return Object.is(expected, output) || canonical(expected) === canonical(output)
  }
}

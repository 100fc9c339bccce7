import { ByzgroveError, type ByzgroveErrorOptions } from '../../base/index.js'

const REFUSAL = Symbol.for('byzgrove.refusal')

/**
 * Throw it to say no. The command changes nothing, and the caller's promise rejects with a `Refusal` that
 * has this `code` and `detail`.
 */
export class Refusal extends ByzgroveError {
  override name = 'Refusal'

  constructor(code: string, detail?: unknown) {
    super(code, code, { detail })
  }
}

Object.defineProperty(Refusal.prototype, REFUSAL, { value: true })

/** What a caller's promise rejects with. Its `name` stays that of a `ByzgroveError`, which programs may test for. */
export function refusalAtCaller(code: string, message: string, options: ByzgroveErrorOptions): Refusal {
  return Reflect.construct<ConstructorParameters<typeof ByzgroveError>, Refusal>(
    ByzgroveError,
    [code, message, options],
    Refusal,
  )
}

/** Also true of a refusal made by another copy of the package. */
export const isRefusal = (thrown: unknown): thrown is Refusal =>
  typeof thrown === 'object' && thrown !== null && REFUSAL in thrown

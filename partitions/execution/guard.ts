/** Runs application code so that whatever goes wrong becomes the same failure on every replica. */
import { ByzgroveError, messageOf } from '../../base/index.js'
import { encodeValue, hasLoneSurrogate, type ValueForm } from '../../codec/index.js'
import { isRefusal, type Refusal } from '../authoring/refusal.js'
import { type Attempt, type Failure, failure, fitText, outOfSteps, refused } from '../failure.js'
import { LIMITS } from '../limits.js'
import { guardGlobals } from './globals.js'
import { type Body, type Planner, running, type Scope } from './running.js'
import { meter } from './steps.js'

const HINT_BYTES = 3000
const HINT_FRAMES = 4
/** The meter is given this many at a time. Between two such lots, the run may be cut short. */
const STEPS_AT_ONCE = 1 << 14
const CUT_SHORT = new Error('The command is being moved to a worker thread.')
/** The errors of keys and values, whose text is ours and so the same everywhere. */
const CODEC_CODES = new Set(['invalid-key', 'unsupported-value', 'too-large'])

const isCodecError = (error: unknown): error is ByzgroveError =>
  error instanceof ByzgroveError && CODEC_CODES.has(error.code) && !isRefusal(error)

export const isStackOverflow = (error: unknown): boolean =>
  error instanceof Error && error.message.endsWith('Maximum call stack size exceeded')

function hintOf(thrown: unknown): string {
  const stack = thrown instanceof Error && typeof thrown.stack === 'string' ? thrown.stack : ''
  const frames = stack.split('\n').filter((line) => line.startsWith('    at '))
  return fitText([messageOf(thrown), ...frames.slice(0, HINT_FRAMES)].join('\n'), HINT_BYTES)
}

function failureOfRefusal({ what, form }: Guard, { code, detail }: Refusal): Failure {
  if (
    typeof code !== 'string' ||
    !code ||
    hasLoneSurrogate(code) ||
    Buffer.byteLength(code) > LIMITS.nameBytes
  ) {
    const message = `${what} threw a Refusal whose code is not a text of 1 to ${LIMITS.nameBytes} bytes.`
    return failure('application-error', message)
  }
  const encoded = encodeValue(detail, 'detail', form)
  if (encoded.length > LIMITS.failureDetailBytes) {
    return failure(
      'too-large',
      `The detail of the Refusal ${code} is over ${LIMITS.failureDetailBytes} bytes.`,
    )
  }
  return { ...refused(what, code), detail: encoded }
}

/** What the group's settings allow one run. */
export interface Allowance {
  /** Absent means no limit. */
  readonly maxSteps?: number | undefined
  /** Absent means that of the latest protocol level. */
  readonly valueForm?: ValueForm | undefined
}

export class Guard implements Scope {
  readonly form: ValueForm
  body: Body | undefined = undefined
  planner: Planner | undefined = undefined
  /** True if the code ran out of stack, which says more about this thread than about the code. */
  overflowed = false
  /** True if `mustYield` said so. The run then has no outcome. */
  isCutShort = false
  /** The first fault. It stands even if the application catches the error. */
  private fault: Failure | undefined = undefined
  /** The code that called this, whose steps it then uses. */
  private outer: Scope | undefined = undefined
  /** The steps that the meter has yet to be given. */
  private reserve: number
  private readonly maxSteps: number

  constructor(
    readonly what: string,
    allowance?: Allowance,
    private readonly mustYield?: (isAtTable: boolean) => boolean,
  ) {
    this.reserve = this.maxSteps = allowance?.maxSteps ?? Infinity
    this.form = allowance?.valueForm ?? 'exact'
  }

  /** Leaves the run at most about this many further steps. */
  shorten(steps: number): void {
    this.reserve = Math.min(this.reserve, steps)
  }

  /** Encodes a value of the application's, or fails the run. `name` starts the path in the error. */
  encode(value: unknown, name?: string): Uint8Array {
    try {
      return encodeValue(value, name, this.form)
    } catch (error) {
      return this.rethrow(error)
    }
  }

  /** Once it has thrown, so does every further step. A body that catches the error can therefore do nothing more. */
  refill(isAtTable: boolean): void {
    if (this.outer?.refill) return this.outer.refill(isAtTable)
    this.reserve += meter.left
    meter.left = 0
    if (this.reserve < 0) this.stop(outOfSteps(this.what, this.maxSteps))
    if ((this.isCutShort ||= this.mustYield?.(isAtTable) === true)) throw CUT_SHORT
    this.fillMeter()
  }

  fail(code: string, message: string): never {
    return this.stop(failure(code, message))
  }

  stop(fault: Failure): never {
    this.fault ??= fault
    throw new ByzgroveError(fault.code, fault.message)
  }

  /** For an error caught while encoding a key or value. */
  rethrow(error: unknown): never {
    if (isCodecError(error)) this.fail(error.code, `In ${this.what}: ${error.message}`)
    if (isStackOverflow(error)) this.overflowed = true
    throw error
  }

  /** Fails if `value` is a promise. `part` starts the message, before the name of the running code. */
  synchronous<T>(value: T | Promise<T>, part = ''): T {
    if (!(value instanceof Promise)) return value
    // Its rejection would otherwise be unhandled, and end the process.
    value.catch(() => undefined)
    return this.refuseAsync(part)
  }

  refuseAsync(part = ''): never {
    return this.fail(
      'async-body',
      `${part}${this.what} is async or a generator, so replicas could not run it in one order. ` +
        'Make it a plain function, and reach outside services through an effect.',
    )
  }

  attempt<T>(action: () => T): Attempt<T> {
    guardGlobals()
    const outer = (this.outer = running.scope)
    if (!outer) this.fillMeter()
    running.scope = this
    try {
      const value = this.synchronous(action())
      return this.fault ? { ok: false, failure: this.fault } : { ok: true, value }
    } catch (thrown) {
      const explained = this.fault ?? this.explain(thrown)
      return { ok: false, failure: this.fault ?? explained }
    } finally {
      running.scope = outer
    }
  }

  private fillMeter(): void {
    meter.left = Math.min(STEPS_AT_ONCE, this.reserve) | 0
    this.reserve -= meter.left
  }

  private explain(thrown: unknown): Failure {
    const threw = failure(
      'application-error',
      `${this.what} threw an error, which is in the replicas' logs. To tell the caller why, throw a Refusal.`,
    )
    // What was thrown is the application's, so even looking at it can throw.
    try {
      if (isRefusal(thrown)) return failureOfRefusal(this, thrown)
      if (!isStackOverflow(thrown)) return { ...threw, hint: hintOf(thrown) }
      this.overflowed = true
      return outOfStack(this.what)
    } catch (error) {
      return isCodecError(error) ? failure(error.code, `In ${this.what}: ${error.message}`) : threw
    }
  }
}

export const outOfStack = (what: string): Failure =>
  failure('out-of-stack', `${what} ran out of stack. Replace deep recursion with a loop.`)

/**
 * Runs a reducer or a response model under the determinism guards. `what` names it in messages. An
 * error from `encodeValue` keeps its code and text.
 */
export function guarded<T>(what: string, action: () => T, allowance?: Allowance): Attempt<T> {
  const guard = new Guard(what, allowance)
  return guard.attempt(() => {
    try {
      return action()
    } catch (error) {
      return guard.rethrow(error)
    }
  })
}

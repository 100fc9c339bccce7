import { NONE } from '../base/index.js'
import {
  bytes,
  decodeValue,
  encodeValue,
  type Infer,
  list,
  NO_BYTES,
  optional,
  struct,
  text,
  union,
  VALUE_LIMITS,
} from '../codec/index.js'
import {
  type Allowance,
  type Attempt,
  type Failure,
  failure,
  failureCodec,
  guarded,
  type HookRunner,
  type HookStage,
  type Operation,
} from '../partitions/index.js'
import { reduceModel } from './built-in.js'
import type { CommandInfo, ResponseModel } from './model.js'

export const MAX_NAME_BYTES = 256
const MAX_FAILURES = 512
/** Beyond this, the failures of one command lose their details, so that a report always fits a parcel. */
const FAILURE_DETAIL_BYTES = 256 * 1024
const MAX_SHARE_BYTES = 3 * VALUE_LIMITS.bytes
export const MAX_ANSWER_BYTES = 2 * VALUE_LIMITS.bytes

const failuresCodec = list(struct({ partition: text(MAX_NAME_BYTES), failure: failureCodec }), MAX_FAILURES)

/** What a subtree contributes to an answer. `value` is absent if no share in it succeeded. */
export const shareCodec = struct({ value: optional(bytes(MAX_SHARE_BYTES)), failures: failuresCodec })
export type Share = Infer<typeof shareCodec>
export const NO_SHARE: Share = { value: undefined, failures: NONE }

/** What a caller is told. Correct replicas give equal bytes. */
export const answerCodec = union({
  value: { value: bytes(VALUE_LIMITS.bytes) },
  /** Nothing changed, unless the code is `result-unavailable`. */
  failure: { failure: failureCodec },
  /** These partitions' shares of a multicast were undone. */
  failures: { failures: failuresCodec },
  /** The entry group had no room. Nothing changed, so the call may be made again. */
  overloaded: {},
})
export type Answer = Infer<typeof answerCodec>

export const success = (value: unknown): Answer => ({ kind: 'value', value: encodeValue(value) })

export const refusal = (code: string, message: string): Answer => ({
  kind: 'failure',
  failure: failure(code, message),
})

const NOT_KEPT = 'The command was executed, but its result was too large to keep.'

/** What a retry is told in place of a result that was sent once and not kept. */
export const RESULT_LOST = refusal('result-unavailable', NOT_KEPT)

export const isResultLost = (answer: Answer): boolean =>
  answer.kind === 'failure' &&
  answer.failure.code === 'result-unavailable' &&
  answer.failure.message === NOT_KEPT

export const failedShare = (partition: string, cause: Failure): Share => ({
  value: undefined,
  failures: [{ partition, failure: cause }],
})

export function joinFailures(shares: readonly Share[]): Share['failures'] {
  if (shares.every((share) => share.failures.length === 0)) return NONE
  const failures = shares.flatMap((share) => share.failures)
  const detailBytes = failures.reduce((sum, { failure }) => sum + failure.detail.length, 0)
  if (detailBytes <= FAILURE_DETAIL_BYTES) return failures
  return failures.map(({ partition, failure: { code, message } }) => ({
    partition,
    failure: failure(code, message),
  }))
}

const UNAVAILABLE = 'result-unavailable'

type Reducing = Pick<Operation, 'name' | 'reduce' | 'finish'>

/**
 * A class, because the engine puts the getter of an object literal straight into the old generation. All
 * that it refers to would then outlive its command until the next full collection.
 */
class Described implements CommandInfo {
  /** Each gets it as a property of its own, so that `{ ...command }` keeps it. */
  static readonly #ARGS: PropertyDescriptor = {
    enumerable: true,
    get(this: Described): unknown {
      return decodeValue(this.#args)
    },
  }

  readonly name: string
  declare readonly args: unknown[]
  readonly reduce: CommandInfo['reduce']
  readonly finish: CommandInfo['finish']
  readonly #args: Uint8Array

  constructor({ name, reduce, finish }: Reducing, args: Uint8Array) {
    this.name = name
    this.reduce = reduce
    this.finish = finish
    this.#args = args
    Object.defineProperty(this, 'args', Described.#ARGS)
  }
}

/** Applies a response model to encoded results, for one command at one group. */
export class Gatherer {
  constructor(
    private readonly model: ResponseModel,
    private readonly operation: Reducing,
    private readonly args: Uint8Array,
    private readonly group: string,
    private readonly runHook: HookRunner,
  ) {}

  /** Whether a lone result is the answer as it stands, so that it need not be decoded. */
  get passesThrough(): boolean {
    return this.model === reduceModel && !this.operation.reduce
  }

  lift(result: Uint8Array): Share {
    if (this.model === reduceModel) return { value: result, failures: NONE }
    return this.attempt('lift', (command) => this.model.lift(decodeValue(result), this.group, command))
  }

  combine(shares: readonly Share[]): Share {
    const failures = joinFailures(shares)
    // The caller will be told of the failures, so the other results are of no use.
    if (failures.length > 0) return { value: undefined, failures }
    if (shares.length === 1 && this.passesThrough) return shares[0]!
    const totals = (): unknown[] => shares.map(({ value }) => decodeValue(value ?? NO_BYTES))
    return this.attempt('combine', (command) => this.model.combine(totals(), command))
  }

  finish(total: Share): Share {
    const { model } = this
    const { value } = total
    const unchanged = !value || !model.finish || (model === reduceModel && !this.operation.finish)
    return unchanged ? total : this.attempt('finish', (command) => model.finish!(decodeValue(value), command))
  }

  shareOf(attempt: Attempt<Uint8Array>): Share {
    if (attempt.ok) return { value: attempt.value, failures: NONE }
    const { code, message, hint } = attempt.failure
    const reason = `${this.operation.name} was executed, but its results could not be combined at ${this.group} (${code})`
    return failedShare(this.group, { ...failure(UNAVAILABLE, reason), hint: hint ?? message })
  }

  private attempt(stage: HookStage, step: (command: CommandInfo) => unknown): Share {
    const command = new Described(this.operation, this.args)
    const hook = (allowance: Allowance): Attempt<Uint8Array> =>
      guarded(
        'a reducer',
        () => encodeValue(step(command), 'the combined result', allowance.valueForm),
        allowance,
      )
    return this.shareOf(this.runHook(stage, hook))
  }
}

export function answerOf({ value, failures }: Share): Answer {
  if (failures.length === 0 && value) return { kind: 'value', value }
  const undone = failures.filter(({ failure }) => failure.code !== UNAVAILABLE)
  return undone.length > 0 ? { kind: 'failures', failures: undone } : { kind: 'failure', ...failures[0]! }
}

/** Text for people that may differ between replicas, and so is never compared or stored. */
export function hintOf(answer: Answer): string | undefined {
  if (answer.kind === 'value' || answer.kind === 'overloaded') return undefined
  const first: Failure | undefined = answer.kind === 'failure' ? answer.failure : answer.failures[0]?.failure
  return first?.hint
}

import { callerCodec, nameCodec, replyToCodec } from '../../byzcast/index.js'
import {
  bool,
  decodeValue,
  encodeValue,
  type Infer,
  inserted,
  list,
  optional,
  ownedBytes,
  struct,
  text,
  uint,
  union,
} from '../../codec/index.js'
import {
  actionCodec,
  type CommandRequest,
  LIMITS,
  requestCodec,
  type Result,
  tiersCodec,
} from '../../partitions/index.js'
import { type Answer, MAX_ANSWER_BYTES } from '../../response-models/index.js'

const keyCodec = text(128)

const sagaCodec = struct({
  tiers: tiersCodec,
  next: requestCodec,
  /** The tier that is running, or being undone. */
  tier: uint,
  /** The encoded answer that made the saga turn back. */
  failure: optional(ownedBytes(MAX_ANSWER_BYTES)),
  /** The journal: one record for each step, tier after tier. */
  steps: list(
    struct({
      /** Whether its action or compensation is under way. */
      busy: bool,
      /** Whether it has taken effect, or may have, and is not undone. */
      owed: bool,
      retries: uint,
      result: optional(ownedBytes(LIMITS.resultBytes)),
    }),
    LIMITS.planActions,
  ),
})
export type Saga = Infer<typeof sagaCodec>

export const taskCodec = struct({
  id: uint,
  /** The idempotency key, which no other task in any life of the cluster has. */
  key: keyCodec,
  /** How many commands lie between this and a client's call. */
  depth: uint,
  caller: callerCodec,
  model: nameCodec,
  /** Whether it has waited on disk, as a timer does, or comes of a task that has. */
  isBackground: inserted(bool),
  replyTo: optional(replyToCodec),
  /** By the log's clock. */
  startAt: uint,
  work: union({
    action: { action: actionCodec, next: optional(requestCodec), undoes: optional(keyCodec) },
    /** At its entry group or on its way there, until a receipt comes back. */
    sent: { request: requestCodec },
    saga: { saga: sagaCodec },
  }),
})
export type Task = Infer<typeof taskCodec>

/** When the log's clock alone moves a task on: a command starts, or an effect times out. */
export function dueAtOf({ work, startAt }: Task): number | undefined {
  if (work.kind !== 'action') return undefined
  return work.action.kind === 'effect' ? startAt + work.action.timeoutMs : startAt
}

/** Whether part of the task is in a channel or in another group, where a backup would miss it. */
export function isMidway(task: Task, all: readonly Task[]): boolean {
  if (task.work.kind !== 'saga') return task.work.kind === 'sent'
  const here = all.filter(({ key }) => key.startsWith(`${task.key}-`))
  return here.length < task.work.saga.steps.filter(({ busy }) => busy).length
}

export function resultOf(answer: Answer): Result<unknown> {
  if (answer.kind === 'value') return { ok: true, value: decodeValue(answer.value) }
  if (answer.kind === 'overloaded') return { ok: false, code: answer.kind }
  const { code, detail } = answer.kind === 'failure' ? answer.failure : answer.failures[0]!.failure
  const value = decodeValue(detail)
  return value === undefined ? { ok: false, code } : { ok: false, code, detail: value }
}

/** The continuation, with the result put before its arguments. */
export function continuation({ name, args }: CommandRequest, result: Result<unknown>): CommandRequest {
  const rest = decodeValue(args) as unknown[]
  try {
    return { name, args: encodeValue([result, ...rest], 'args', 'exact') }
  } catch {
    // The result fitted the limits on a value alone, and does not as part of a list.
    return { name, args: encodeValue([{ ok: false, code: 'result-unavailable' }, ...rest], 'args', 'exact') }
  }
}

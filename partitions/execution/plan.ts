/** What a command that calls out returns in place of a bare result: how it ends, and what follows it. */
import {
  bytes,
  encode,
  type Infer,
  list,
  optional,
  ownedBytes,
  struct,
  text,
  uint,
  union,
  VALUE_LIMITS,
} from '../../codec/index.js'
import type { Application, Operation } from '../authoring/application.js'
import type { Attempt } from '../failure.js'
import { LIMITS } from '../limits.js'
import { prepare } from '../routing/prepare.js'
import { type Allowance, Guard } from './guard.js'
import { type CommandRequest, requestCodec } from './request.js'
import type { NewTimer, Planner } from './running.js'
import type { Action, Step } from './scope.js'

const name = text(LIMITS.nameBytes)
/** The latest time that a `Date` can hold. */
const LATEST_MS = 8.64e15

export const actionCodec = union({
  command: { request: requestCodec },
  effect: { name, input: ownedBytes(LIMITS.planBytes), timeoutMs: uint },
})
export type PlannedAction = Infer<typeof actionCodec>

const step = struct({ run: actionCodec, undo: optional(actionCodec) })
export const tiersCodec = list(list(step, LIMITS.planActions), LIMITS.planActions)

export const planCodec = struct({
  ending: union({
    value: { value: bytes(VALUE_LIMITS.bytes) },
    /** With `next`, that command is given the action's result. Without, the result is the answer. */
    action: { action: actionCodec, next: optional(requestCodec) },
    saga: { tiers: tiersCodec, next: requestCodec },
  }),
  followUps: list(struct({ request: requestCodec, delayMs: uint }), LIMITS.planActions),
})
export type Plan = Infer<typeof planCodec>

/** The plan of a command that gives this result, and asks for nothing. */
export const planOfValue = (value: Uint8Array): Uint8Array =>
  encode(planCodec, { ending: { kind: 'value', value }, followUps: [] })

/** Collects what one run asks for. */
export class PlanBuilder implements Planner {
  private ending: Plan['ending'] | undefined
  /** What the run must return if it has chosen an ending. */
  private readonly token = Object.freeze({ pending: 'Return this. The result does not exist yet.' })
  private readonly followUps: Plan['followUps'][number][] = []
  private actions = 0
  private bytes = 0

  constructor(
    private readonly guard: Guard,
    private readonly application: Application,
    private readonly depth: number,
  ) {}

  callOut(request: Action, next: Action): unknown {
    const action = this.actionOf(request)
    if (action.kind !== 'effect') this.misuse('callOut takes an effect. To run a command, use continueWith.')
    return this.end({ kind: 'action', action, next: this.continuationOf(next) })
  }

  continueWith(next: Action): unknown {
    return this.end({
      kind: 'action',
      action: { kind: 'command', request: this.requestOf(next) },
      next: undefined,
    })
  }

  followUp(command: Action, delayMs: number): void {
    if (!(delayMs >= 0 && delayMs <= LIMITS.delayMs))
      this.misuse(`delayMs must be from 0 to ${LIMITS.delayMs}.`)
    if (!Array.isArray(command.args)) this.misuse('followUp takes the arguments as an array.')
    this.count()
    this.followUps.push({ request: this.requestOf(command), delayMs: Math.ceil(delayMs) })
  }

  timerOf(command: Action, at: unknown, everyMs: unknown): NewTimer {
    const atMs = at instanceof Date ? at.getTime() : at
    if (typeof atMs !== 'number' || !(Math.abs(atMs) <= LATEST_MS))
      this.misuse('The time of a timer must be a Date, or milliseconds since 1970.')
    if (everyMs !== undefined && !(typeof everyMs === 'number' && everyMs >= 1 && everyMs <= LIMITS.delayMs))
      this.misuse(`everyMs must be from 1 to ${LIMITS.delayMs}.`)
    if (!Array.isArray(command.args)) this.misuse('schedule takes the arguments as an array.')
    // A timer is a write, and is limited as one. Its arguments must only fit a plan by themselves.
    const request = new PlanBuilder(this.guard, this.application, 0).requestOf(command)
    return { atMs: Math.max(0, Math.ceil(atMs)), everyMs: everyMs && Math.ceil(everyMs), request }
  }

  saga(tiers: readonly (readonly Step[])[], next: Action): unknown {
    const isTier = (tier: unknown): boolean => Array.isArray(tier) && tier.length > 0
    if (!isTier(tiers) || !tiers.every(isTier))
      this.misuse('A saga is a list of tiers, each a list of steps, and none empty.')
    const planned = tiers.map((tier) =>
      tier.map(({ run, undo }) => {
        this.count()
        return { run: this.actionOf(run), undo: undo && this.actionOf(undo) }
      }),
    )
    return this.end({ kind: 'saga', tiers: planned, next: this.continuationOf(next) })
  }

  encode(result: unknown): Uint8Array {
    if (this.ending && result !== this.token) {
      this.misuse(
        'What callOut, continueWith or saga gives must be returned as it is: the result does not exist yet.',
      )
    }
    const ending = this.ending ?? { kind: 'value', value: this.guard.encode(result, 'result') }
    return encode(planCodec, { ending, followUps: this.followUps })
  }

  /** A command with its arguments, checked as its entry group will check them. */
  private requestOf(action: Action): CommandRequest {
    const operation = this.operationOf(action)
    const args = this.encoded(action.args)
    const prepared = prepare(operation, args, { valueForm: this.guard.form })
    return prepared.ok ? { name: operation.name, args } : this.guard.stop(prepared.failure)
  }

  private misuse(message: string): never {
    return this.guard.fail('invalid-call-out', `In ${this.guard.what}: ${message}`)
  }

  private end(ending: Plan['ending']): unknown {
    if (this.ending) this.misuse('Only one of callOut, continueWith and saga can end a command.')
    this.count()
    this.ending = ending
    return this.token
  }

  private count(): void {
    const { guard } = this
    if (this.depth >= LIMITS.planDepth) {
      guard.fail(
        'too-deep',
        `${guard.what} is at the end of a chain of ${LIMITS.planDepth} commands, and cannot add one.`,
      )
    }
    if (++this.actions > LIMITS.planActions) {
      guard.fail(
        'too-large',
        `${guard.what} asks for more than ${LIMITS.planActions} follow-ups, effects and steps.`,
      )
    }
  }

  private actionOf(action: Action): PlannedAction {
    const { name, perform } = (action?.target ?? {}) as { name?: string; perform?: unknown }
    if (perform === undefined) return { kind: 'command', request: this.requestOf(action) }
    const effect = this.application.effects.get(name!)
    if (!effect) return this.misuse(`The effect ${name} is not listed in the application's \`effects\`.`)
    return {
      kind: 'effect',
      name: effect.name,
      input: this.encoded(action.args[0]),
      timeoutMs: effect.timeoutMs,
    }
  }

  /** It is handed a result that it trusts, so no client may be able to call it. */
  private continuationOf(action: Action): CommandRequest {
    const { name, roles } = this.operationOf(action)
    if (roles?.length !== 0)
      this.misuse(`Mark ${name} with \`roles: []\`, or any client could hand it a false result.`)
    return { name, args: this.encoded(action.args) }
  }

  private operationOf(action: Action | undefined): Operation {
    const { target } = { ...action }
    const body = typeof target === 'function' ? target : (target as { body?: unknown } | undefined)?.body
    for (const operation of this.application.operations.values()) {
      if (operation.body === body && !operation.name.startsWith('@')) return operation
    }
    return this.misuse(
      'Name a command by its method, as in this.method, and mark that with @command or @multicast.',
    )
  }

  private encoded(value: unknown): Uint8Array {
    const encoded = this.guard.encode(value, 'args')
    if ((this.bytes += encoded.length) <= LIMITS.planBytes) return encoded
    return this.guard.fail(
      'too-large',
      `What ${this.guard.what} passes on is over ${LIMITS.planBytes} bytes.`,
    )
  }
}

/** Runs a `finish` that may call out, and gives its encoded plan. */
export function planFinish(
  application: Application,
  what: string,
  depth: number,
  finish: () => unknown,
  allowance: Allowance,
): Attempt<Uint8Array> {
  const guard = new Guard(what, allowance)
  const planner = (guard.planner = new PlanBuilder(guard, application, depth))
  return guard.attempt(() => {
    try {
      return planner.encode(guard.synchronous(finish()))
    } catch (error) {
      return guard.rethrow(error)
    }
  })
}

/** Calling out of a command: to an outside service, to a further command, or through a saga. */
import { currentPlanner } from '../execution/running.js'
import type { Action, Step } from '../execution/scope.js'
import type { CommandDefinition, FinalOf } from './definition.js'

/** What an effect is told about the request that it performs. */
export interface EffectCall {
  /** The same on every replica and at every retry. Pass it to the service as an idempotency key. */
  readonly key: string
  /** For a saga's compensation: the key of the request that it undoes. */
  readonly undoes: string | undefined
  /** Aborts once the answer is no longer needed. */
  readonly signal: AbortSignal
}

/** A named request to the outside world. List it in the application's `effects`. */
export interface Effect<Input = never, Output = unknown> {
  readonly name: string
  readonly timeoutMs: number
  readonly perform: (input: Input, call: EffectCall) => Output | Promise<Output>
}

/** Settings of an {@link effect}. */
export interface EffectOptions {
  /** If no result is agreed in this time, by the log's clock, the outcome is `effect-timeout`. Default: 10,000. */
  readonly timeoutMs?: number
}

/** How an effect or a saga ended. `code` is a `Refusal`'s, or `effect-timeout` or `effect-disagreement`. */
export type Result<Value> =
  | { readonly ok: true; readonly value: Value }
  | { readonly ok: false; readonly code: string; readonly detail?: unknown }

/** A command, named by its method (`this.method`) or by what `defineCommand` returned. */
export type CommandReference<Args extends unknown[], Returned> =
  ((...args: Args) => Returned) | CommandDefinition<(...args: Args) => Returned>

const DEFAULT_TIMEOUT_MS = 10_000

/**
 * Defines a request to an outside service. Every replica runs `perform`, outside the state machine, so
 * the service sees each request several times. Throw a `Refusal` for a definite no. After any other
 * error the replica tries again.
 */
export function effect<Input, Output>(
  name: string,
  perform: (input: Input, call: EffectCall) => Output | Promise<Output>,
  { timeoutMs = DEFAULT_TIMEOUT_MS }: EffectOptions = {},
): Effect<Input, Output> {
  return { name, perform, timeoutMs }
}

/**
 * Return this from a body or a `finish`. The effect is performed, `next` runs as a new command with its
 * result, and the caller gets what `next` returns. No keys are held meanwhile.
 */
export function callOut<Input, Output, Args extends unknown[], Returned>(
  request: Effect<Input, Output>,
  input: NoInfer<Input>,
  next: CommandReference<[result: Result<NoInfer<Output>>, ...args: Args], Returned>,
  ...args: NoInfer<Args>
): FinalOf<Returned> {
  return currentPlanner('callOut').callOut(
    { target: request, args: [input] },
    { target: next, args },
  ) as never
}

/** Return this from a body or a `finish`. `next` runs as a new command, and the caller gets its answer. */
export function continueWith<Args extends unknown[], Returned>(
  next: CommandReference<Args, Returned>,
  ...args: NoInfer<Args>
): FinalOf<Returned> {
  return currentPlanner('continueWith').continueWith({ target: next, args }) as never
}

/** Issues a further command, which nobody waits for. It runs exactly once, if this command succeeds. */
export function followUp<Args extends unknown[]>(
  command: CommandReference<Args, unknown>,
  args: NoInfer<Args>,
  { delayMs = 0 }: { readonly delayMs?: number } = {},
): void {
  currentPlanner('followUp').followUp({ target: command, args }, delayMs)
}

/** Names an effect as what a saga's step does. */
export function action<Input>(request: Effect<Input>, input: NoInfer<Input>): Action
/** Names a command as what a saga's step does. */
export function action<Args extends unknown[]>(
  command: CommandReference<Args, unknown>,
  ...args: NoInfer<Args>
): Action
export function action(target: unknown, ...args: unknown[]): Action {
  return { target, args }
}

/**
 * Return this from a body or a `finish`. The tiers run one after another, and the steps of a tier side
 * by side. If one fails, all that ran or may have run are undone, latest tier first. Then `next` runs
 * with every step's result, or with the first failure.
 */
export function saga<Args extends unknown[], Returned>(
  tiers: readonly (readonly Step[])[],
  next: CommandReference<[result: Result<unknown[][]>, ...args: Args], Returned>,
  ...args: NoInfer<Args>
): FinalOf<Returned> {
  return currentPlanner('saga').saga(tiers, { target: next, args }) as never
}

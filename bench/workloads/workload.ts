import type { Settings } from '../settings.js'

/** One call that a workload wants made. */
export interface Step {
  readonly name: string
  readonly args: readonly unknown[]
  /** Gets the answer, and says whether it is right. */
  check?(answer: unknown): boolean
  /** Codes of refusals that are a proper outcome, and no error. */
  readonly refusals?: readonly string[]
  readonly idempotencyKey?: string
}

/** Makes one call under model C, outside the measurement. */
export type Caller = (name: string, ...args: unknown[]) => Promise<unknown>

/** What a workload says of its run, where the settings do not describe that. */
export interface RunReport {
  /** What no figure of the run may be shown without. */
  readonly caveat?: string
  readonly conditions: { readonly workload: string; readonly mix?: string; readonly departures?: string }
  readonly checks?: readonly { readonly name: string; readonly held: boolean }[]
}

export interface Workload {
  /** What a call carries, where that is not `--payload`. */
  readonly payload?: string
  setup?(call: Caller): Promise<void>
  /** Runs for each client before the warm-up. */
  greet?(call: Caller): Promise<unknown>
  next(): Step
  /** Runs once every call has ended, and gives what it finds wrong. `exact` means that none failed. */
  verify?(call: Caller, exact: boolean): Promise<readonly string[] | undefined>
  /** Runs after `verify`. */
  report?(): RunReport
}

export interface WorkloadContext {
  readonly settings: Settings
  /** In [0, 1), from `--seed`. */
  readonly random: () => number
  /** Draws from 0 to `count - 1`, by `--distribution`. */
  readonly sampler: (count: number) => () => number
}

/** Each partition's result under models A and B, and the one reduced result under C. */
export const resultsOf = <T>({ model }: Settings, answer: unknown): T[] =>
  model === 'c' ? [answer as T] : (answer as { result: T }[]).map(({ result }) => result)

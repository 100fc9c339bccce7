/** One run of application code, and the local code that watches over it. */
import type { Attempt, Failure } from '../failure.js'
import type { Outcome } from './invocation.js'

/** A run is of a body, or of a *hook*: a declaration, a validator, a reducer or a response model. */
export interface Run {
  /** The batch that asks for it, or 0 outside the log. With `id`, it names the run alike on every replica. */
  readonly position: number
  readonly id: number
  readonly command: string
  /** What a body of its command may take. Its time follows from that. */
  readonly maxSteps: number
  /** Whether the group can agree that it failed. */
  readonly isVoidable: boolean
}

export const outsideLog = (command: string, maxSteps = Infinity): Run => ({
  position: 0,
  id: 0,
  command,
  maxSteps,
  isVoidable: false,
})

const LEAST_TIME_MS = 20_000
const STEPS_PER_MS = 200_000

/** How long a body may take before it counts as stuck. No outcome follows from that alone. */
export const timeLimitOf = ({ maxSteps }: Run): number => Math.max(LEAST_TIME_MS, maxSteps / STEPS_PER_MS)

export const STUCK_CAUSES = ['time', 'memory', 'crash'] as const
export type StuckCause = (typeof STUCK_CAUSES)[number]

/** Time and memory differ between hosts, so all of this is local. Only `voidOf` changes an outcome. */
export interface Supervisor {
  /** The failure that the group has agreed on in place of the run. */
  voidOf(run: Run): Failure | undefined
  /** Whether it might end the process that runs it. */
  isSuspect(run: Run): boolean
  /** A body is about to run on a worker thread of this process. */
  onHandedOver(run: Run): void
  /** Application code is about to run on the main thread, until `leave`. */
  enter(run: Run, isHook: boolean): void
  leave(): void
  onOutcome(run: Run, outcome: Outcome): void
  onAttempt(run: Run, attempt: Attempt<unknown>): void
  /** A body of the log has not finished here. It will be tried again, until it does or is withdrawn. */
  onStuck(run: Run, cause: StuckCause): void
}

export const UNSUPERVISED: Supervisor = {
  voidOf: () => undefined,
  isSuspect: () => false,
  onHandedOver() {},
  enter() {},
  leave() {},
  onOutcome() {},
  onAttempt() {},
  onStuck() {},
}

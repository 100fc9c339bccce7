import type { ValueForm } from '../../codec/index.js'
import { MIGRATION, type Operation } from '../authoring/application.js'
import { type Attempt, type Failure, isCostly } from '../failure.js'
import type { Allowance } from './guard.js'
import type { Outcome } from './invocation.js'
import { outsideLog, type Run, type Supervisor } from './run.js'
import { stepsOfHook, stepsOfMigration } from './steps.js'

/** What a command may run at one group. A run's id is made of its place here, so new ones go last. */
const STAGES = ['body', 'check', 'route', 'lift', 'combine', 'finish'] as const
export type HookStage = Exclude<(typeof STAGES)[number], 'body'>
const ID_FACTOR = 8

export interface RunRules {
  /** The cluster's limit. Without one, commands' own are ignored too. */
  readonly maxSteps: number | undefined
  readonly isVoidable: boolean
  readonly valueForm: ValueForm
}

/** Runs one hook with the steps that it may take, unless the group has voided it. */
export type HookRunner = <T>(stage: HookStage, hook: (allowance: Allowance) => Attempt<T>) => Attempt<T>

type Limited = Pick<Operation, 'name' | 'maxSteps'>

/** Names and limits every run of a group's machine. A `subject` is the id of a command or a task, or 0 outside the log. */
export class Runs {
  /** Whether a run of the log has used up its steps or been voided, so that replaying it would be slow. */
  wasCostly = false

  constructor(
    readonly supervisor: Supervisor,
    /** The batch whose work is being done. */
    private readonly position: () => number,
    /** They may change only while no run is open. */
    public rules: RunRules,
  ) {}

  ofBody(subject: number, operation: Limited): Run {
    return this.of('body', subject, operation)
  }

  hooksOf(subject: number, operation: Limited): HookRunner {
    return (stage, hook) => this.attempt(this.of(stage, subject, operation), hook)
  }

  onOutcome(run: Run, outcome: Outcome): void {
    if (!outcome.ok) this.onFailure(run, outcome.failure)
    this.supervisor.onOutcome(run, outcome)
  }

  private of(stage: (typeof STAGES)[number], subject: number, operation: Limited): Run {
    const { maxSteps: limit, isVoidable } = this.rules
    const { name: command, maxSteps: asked } = operation
    const maxSteps =
      limit === undefined ? Infinity : command === MIGRATION ? stepsOfMigration(limit) : (asked ?? limit)
    if (subject === 0) return outsideLog(command, maxSteps)
    const id = subject * ID_FACTOR + STAGES.indexOf(stage)
    return { position: this.position(), id, command, maxSteps, isVoidable }
  }

  private attempt<T>(run: Run, hook: (allowance: Allowance) => Attempt<T>): Attempt<T> {
    const { supervisor } = this
    const voided = supervisor.voidOf(run)
    const attempt = voided ? { ok: false as const, failure: voided } : this.watched(run, hook)
    if (!attempt.ok) this.onFailure(run, attempt.failure)
    supervisor.onAttempt(run, attempt)
    return attempt
  }

  private watched<T>(run: Run, hook: (allowance: Allowance) => Attempt<T>): Attempt<T> {
    this.supervisor.enter(run, true)
    try {
      return hook({ maxSteps: stepsOfHook(run.maxSteps), valueForm: this.rules.valueForm })
    } finally {
      this.supervisor.leave()
    }
  }

  private onFailure({ isVoidable }: Run, failure: Failure): void {
    if (isVoidable && isCostly(failure)) this.wasCostly = true
  }
}

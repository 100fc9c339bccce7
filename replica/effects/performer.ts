/** One replica's part in what each member does for itself, outside the log: effects, and the trial of an upgrade. */
import type { Address } from '../../base/index.js'
import type { Consensus } from '../../bft/index.js'
import type { ValueForm } from '../../codec/index.js'
import { dueAtOf, type MachineView, type Task, type TrialRun } from '../../machine/index.js'
import type { Effect } from '../../partitions/index.js'
import type { Answer } from '../../response-models/index.js'
import { type MessageOf, rulesAt } from '../../wire/index.js'
import type { Context } from '../context.js'
import { VerdictExchange } from './verdicts.js'

export interface OutsideRequest {
  readonly effect: Effect
  /** An encoded value. */
  readonly input: Uint8Array
  readonly key: string
  readonly undoes: string | undefined
  /** How to encode the result. */
  readonly valueForm: ValueForm
}

/** Performs an effect. `done` gets a result or a refusal, or else the text of an error. Returns a way to abort. */
export type Outside = (request: OutsideRequest, done: (outcome: Answer | string) => void) => () => void

const MAX_CALLS = 256
const RETRY_TICKS = { first: 2, most: 40 } as const

interface Attempt {
  readonly exchange: VerdictExchange
  abort?: () => void
  failures: number
  dueAtTick: number
  trial?: TrialRun
}

export class Performer {
  /** For a trial, and for the oldest open effects only. Every replica picks the same ones, so they meet. */
  private readonly attempts = new Map<number, Attempt>()

  constructor(
    private readonly context: Context,
    private readonly machine: MachineView,
    private readonly consensus: Consensus,
    private readonly outside: Outside,
  ) {}

  /** A replica that is replaying the log leaves tasks alone, since they may long have ended. */
  advance(isDraining: boolean): void {
    const { machine, attempts, context } = this
    const { effects, trialTask } = machine
    if (effects.size + attempts.size === 0 && trialTask === undefined) return
    const [steady, now] = [machine.clock.steadyAt(context.now()), machine.clock.nowAt(context.now())]
    for (const [id, { abort, trial }] of attempts) {
      trial?.expire(this.isOpen(id) ? now : Infinity)
      if (this.isOpen(id)) continue
      abort?.()
      attempts.delete(id)
    }
    if (machine.position < this.consensus.decided - 1) return
    if (trialTask !== undefined) this.tryMigration(this.attemptAt(trialTask), isDraining, now)
    let room = MAX_CALLS
    for (const task of effects.values()) {
      if (steady < task.startAt || steady > dueAtOf(task)!) continue
      if (room-- === 0) break
      const attempt = this.attemptAt(task.id)
      if (attempt.exchange.hasOwn) attempt.exchange.repeatIfDue()
      else if (!attempt.abort && context.ticks >= attempt.dueAtTick) this.perform(task, attempt)
    }
  }

  receive(from: Address, verdict: MessageOf<'verdict'>): void {
    this.attempts.get(verdict.task)?.exchange.receive(from, verdict)
  }

  close(): void {
    for (const { abort, trial } of this.attempts.values()) {
      abort?.()
      trial?.expire(Infinity)
    }
    this.attempts.clear()
  }

  private isOpen(task: number): boolean {
    return this.machine.effects.has(task) || this.machine.trialTask === task
  }

  private attemptAt(task: number): Attempt {
    const { context, machine, consensus, attempts } = this
    const known = attempts.get(task)
    if (known) return known
    const isWanted = (): boolean => attempts.get(task) === attempt && this.isOpen(task)
    const exchange = new VerdictExchange(context, machine, consensus, task, isWanted)
    const attempt: Attempt = { exchange, failures: 0, dueAtTick: 0 }
    attempts.set(task, attempt)
    return attempt
  }

  private tryMigration(attempt: Attempt, isDraining: boolean, now: number): void {
    if (attempt.exchange.hasOwn) return attempt.exchange.repeatIfDue()
    if (!isDraining) attempt.trial ??= this.machine.tryMigration(now)
    if (!attempt.trial || attempt.trial.verdict.job?.done === false) return
    this.context.count('migration-tried')
    const verdict = attempt.trial.verdict.get()
    // If other members pass, the group's error says only that they differ.
    if (verdict.kind === 'failure' && verdict.failure.code === 'partition-unavailable')
      this.context.note('warn', 'migration-too-slow', "The upgrade's trial ran out of time at this replica")
    const { pendingVersion, position } = this.machine
    if (verdict.kind === 'value' && pendingVersion !== undefined)
      this.context.vouchFor(pendingVersion, position)
    attempt.exchange.give(verdict)
    attempt.trial = undefined
  }

  private perform({ id, key, work }: Task, attempt: Attempt): void {
    const { context, machine } = this
    if (work.kind !== 'action' || work.action.kind !== 'effect') return
    const { name, input } = work.action
    const effect = machine.application.effects.get(name)
    const done = (outcome: Answer | string): void => {
      if (this.attempts.get(id) !== attempt) return
      attempt.abort = undefined
      if (typeof outcome !== 'string') return attempt.exchange.give(outcome)
      context.note('warn', 'effect-failed', 'An effect failed, and will be tried again', {
        effect: name,
        error: outcome,
      })
      attempt.dueAtTick =
        context.ticks + Math.min(RETRY_TICKS.first * 2 ** attempt.failures++, RETRY_TICKS.most)
    }
    if (!effect) return done('this version of the application has no such effect')
    context.count('effect-performed')
    const { valueForm } = rulesAt(machine.settings.latest.level)
    attempt.abort = this.outside({ effect, input, key, undoes: work.undoes, valueForm }, (outcome) =>
      context.run(() => done(outcome)),
    )
  }
}

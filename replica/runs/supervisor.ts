import type { Store } from '../../base/index.js'
import {
  type Attempt,
  didNotFinish,
  type Failure,
  type Outcome,
  type Run,
  type StuckCause,
  type Supervisor,
  timeLimitOf,
} from '../../partitions/index.js'
import { type Grounds, isSameRun, type RunName, type Void } from '../../wire/index.js'
import type { Context } from '../context.js'
import { Outcomes } from './outcomes.js'
import type { Safeguards } from './ports.js'
import { RunRecord } from './record.js'
import { Suspects } from './suspects.js'
import { VoidStore } from './void-store.js'

/** The part of a run's time that it may spend on the main thread, and the most that is for any run. */
const MAIN_THREAD = { share: 0.15, mostMs: 60_000 } as const
/** How long a hook that has ended the process waits for a void before it is tried again. It doubles each time. */
const HOLD_TICKS = { first: 200, most: 12_000 } as const

/** Noting that nothing runs costs a write, and so does the next run. */
const IDLE_TICKS = 10

const EXPLANATIONS: Record<StuckCause, string> = {
  time: 'has run out of time',
  memory: 'has run out of memory',
  crash: 'has ended the process that ran it',
}

/** A run of the log that this replica has failed to finish. */
export interface Stuck extends RunName {
  readonly command: string
  readonly cause: StuckCause
  readonly isVoidable: boolean
  /** The grounds on which it has promised never to finish the run. */
  readonly promised: readonly Grounds[]
}

export const describeStuck = ({ command, position, cause }: Stuck): string =>
  `${command}, at position ${position}, ${EXPLANATIONS[cause]}`

export interface SupervisorEvents {
  /** This run must not finish, unless by a void. */
  onWithdrawn(run: RunName): void
  onVoid(run: RunName): void
}

/** Watches every run of application code in this process, and keeps those that are stuck from ending it. */
export class RunSupervisor implements Supervisor {
  readonly voids: VoidStore
  readonly outcomes = new Outcomes()
  /** Earliest first. */
  stuck: readonly Stuck[] = []
  private readonly record: RunRecord
  private readonly suspects: Suspects
  /** Ticks until the hook that ended the last life is tried again. */
  private holdTicks = 0
  private events: SupervisorEvents | undefined

  constructor(
    private readonly context: Context,
    store: Store,
    private readonly safeguards: Safeguards,
  ) {
    this.voids = new VoidStore(store)
    this.record = new RunRecord(safeguards.file)
    this.suspects = new Suspects(this.record)
    context.beforeSending = () => this.record.flush()
    for (const promise of this.voids.openPromises) this.add({ ...promise, isVoidable: true })
    const hook = this.suspects.lastHook
    if (!hook) return
    this.holdTicks = Math.min(HOLD_TICKS.most, HOLD_TICKS.first * 2 ** (hook.deaths - 1))
    if (hook.position > 0 && !this.voids.get(hook)) this.add({ ...hook, cause: 'crash', promised: [] })
  }

  /** The earliest position with a stuck run. */
  get stuckAt(): number {
    return this.stuck[0]?.position ?? Infinity
  }

  listen(events: SupervisorEvents): void {
    this.events = events
  }

  /** Whether no life of this process can have revealed an outcome of the run, if its disk was never lost. */
  isUnanswered(run: RunName): boolean {
    return !this.record.mayHaveFinished(run)
  }

  /** Binds this replica at once. `done` is called when it is bound for good, and may say so. */
  promise(stuck: Stuck, why: Grounds, done: () => void): void {
    const promised = [...stuck.promised, why]
    this.stuck = this.stuck.map((each) => (isSameRun(each, stuck) ? { ...each, promised } : each))
    this.events?.onWithdrawn(stuck)
    this.voids.keepPromise({ ...stuck, promised }, done)
  }

  /** The caller has checked its signatures. */
  takeVoid(proven: Void): void {
    if (this.voids.get(proven)) return
    const { position, grounds } = proven
    const command = this.stuck.find((stuck) => isSameRun(stuck, proven))?.command
    this.context.note('warn', 'run-voided', 'A run that was stuck counts as failed', {
      position,
      command,
      grounds,
    })
    this.voids.keep(proven)
    this.drop((stuck) => isSameRun(stuck, proven))
    this.events?.onVoid(proven)
  }

  // What the applier tells and asks.

  /** No earlier life has applied a batch beyond this position. */
  bound(position: number): void {
    this.record.bound(position)
  }

  /** Whether a batch must wait. A hook cannot be put off by itself, and a promise must hold from the start. */
  holds(position: number): boolean {
    return this.stuck.some(
      (stuck) => stuck.position === position && (stuck.promised.length > 0 || this.holdTicks > 0),
    )
  }

  onBatch(position: number): void {
    if (this.stuck.length > 0) this.stuck = this.stuck.filter((stuck) => stuck.position !== position)
    this.suspects.onBatch(position)
  }

  /** No run up to this position is open. */
  onExecuted(position: number): void {
    this.record.advance(position)
    this.suspects.advance(position)
    this.record.setFinal(this.stuck.length > 0)
    this.record.flush()
  }

  /** The disk holds the state up to this position. */
  onSaved(position: number): void {
    this.drop((stuck) => stuck.position <= position)
    this.outcomes.prune(position)
  }

  /** The machine is gone, and with it the bodies that it was trying. */
  onDiscarded(): void {
    const { lastHook } = this.suspects
    this.stuck = this.stuck.filter(
      (each) => each.promised.length > 0 || (lastHook && isSameRun(each, lastHook)),
    )
    this.outcomes.prune(Infinity)
  }

  /** Says whether a batch that was held may now be applied. */
  tick(isIdle: boolean): boolean {
    if (isIdle && this.context.ticks % IDLE_TICKS === 0) this.suspects.onIdle()
    if (this.holdTicks === 0 || --this.holdTicks > 0) return false
    if (this.suspects.lastHook?.position === 0) this.suspects.lastHook = undefined
    return true
  }

  close(): void {
    this.record.setFinal(true)
    this.suspects.close()
  }

  // What the machine tells and asks.

  voidOf(run: Run): Failure | undefined {
    const { command, position, isVoidable } = run
    // Outside the log a replica decides alone, so for a while it refuses a read whose hook has ended it.
    if (position === 0)
      return this.holdTicks > 0 && this.suspects.lastHook?.command === command
        ? didNotFinish(command)
        : undefined
    return isVoidable && this.voids.get(run) ? didNotFinish(command) : undefined
  }

  isSuspect(run: Run): boolean {
    return this.suspects.includes(run)
  }

  onHandedOver(run: Run): void {
    this.suspects.onStarting(run, false)
  }

  enter(run: Run, isHook: boolean): void {
    this.suspects.onStarting(run, isHook)
    this.safeguards.watchdog.enter(run, Math.min(MAIN_THREAD.mostMs, MAIN_THREAD.share * timeLimitOf(run)))
  }

  leave(): void {
    this.safeguards.watchdog.leave()
    this.suspects.onLeftMainThread()
  }

  onOutcome(run: Run, outcome: Outcome): void {
    this.onFinished(run)
    if (run.isVoidable) this.outcomes.addOutcome(run, outcome)
  }

  onAttempt(run: Run, attempt: Attempt<unknown>): void {
    this.onFinished(run)
    if (run.isVoidable) this.outcomes.addAttempt(run, attempt)
  }

  onStuck(run: Run, cause: StuckCause): void {
    this.suspects.convict(run.command)
    if (run.position > 0) this.add({ ...run, cause, promised: [] })
  }

  private onFinished(run: Run): void {
    if (run.position === 0) return
    this.record.onFinished(run)
    if (this.stuck.length > 0) this.stuck = this.without(run)
  }

  private add(stuck: Stuck): void {
    if (this.stuck.some((each) => isSameRun(each, stuck))) return
    const { command, position, cause } = stuck
    this.stuck = [...this.stuck, stuck].sort((a, b) => a.position - b.position || a.id - b.id)
    this.record.setFinal(true)
    this.context.note('error', 'run-stuck', describeStuck(stuck), { command, position, cause })
  }

  /** For runs that have ended without being run here. */
  private drop(hasEnded: (run: RunName) => boolean): void {
    const { lastHook } = this.suspects
    if (lastHook && lastHook.position > 0 && hasEnded(lastHook)) this.suspects.lastHook = undefined
    this.stuck = this.stuck.filter((stuck) => !hasEnded(stuck))
  }

  private without(run: RunName): Stuck[] {
    return this.stuck.filter((stuck) => !isSameRun(stuck, run))
  }
}

/**
 * Runs jobs so that the outcome is that of running them one by one, in the order submitted. A job starts
 * once the earlier jobs it conflicts with are done. Only this thread writes the state.
 */
import Denque from 'denque'
import { appended, assert, NONE } from '../../base/index.js'
import type { StateView, WritableState } from '../../state/index.js'
import { DeclaredView } from '../execution/declared.js'
import { type Entry, failedWith, type Invocation, type Outcome } from '../execution/invocation.js'
import { outOfStackOutcome, type Program, runBody } from '../execution/run-body.js'
import { outsideLog, type Run, type Supervisor, UNSUPERVISED } from '../execution/run.js'
import { unguarded } from '../execution/running.js'
import type { Runs } from '../execution/runs.js'
import type { Failure } from '../failure.js'
import type { Claim } from '../routing/claims.js'
import { ConflictIndex, type Indexed } from './conflict-index.js'
import { TURN_MS } from './costs.js'
import { type BodyJob, type BodyWork, bodyWork, type Job, ScheduledJob } from './job.js'
import { watched } from './watched.js'
import { bytesOf, JobWindow } from './window.js'
import type { WorkerPool } from './worker-pool.js'
import { Workers } from './workers.js'

/** How long a body may run inline before a table operation has it start again on a thread. */
const INLINE_MS = { usual: 2 * TURN_MS, withoutThreads: 500 } as const
/**
 * The same for any other step. That may be in the midst of filling a module's constant, which would stay half full on
 * this thread, so it is a last resort. Code that predates limits on steps was never stopped there.
 */
const LAST_RESORT_MS = { usual: 1000, withoutLimit: 10_000 } as const
/** A job that conflicts with more than these waits in the index, so that N jobs never have N² followers. */
const MOST_FOLLOWED = 32

export interface SchedulerOptions extends Program {
  /** While the scheduler is open, tables must change only through it: workers mirror them. */
  readonly state: WritableState
  /** Without it, every job is done by the time its submitting call returns, if there is room. */
  readonly workers?: WorkerPool
  readonly runs?: Runs
  /** Whether more results and writes can be taken. A host that gives this must call `resume`. */
  readonly hasRoom?: () => boolean
  /** Told before a row is written. It may write through the state that it is given, and is not told of that. */
  readonly beforeWrite?: (state: WritableState, key: string, value: Uint8Array | undefined) => void
  /** Jobs have finished. Never called from inside a method of the scheduler. */
  onProgress(): void
  /** This replica cannot go on, say because its state is damaged. No job finishes afterwards. */
  onFault(error: unknown): void
}

export class Scheduler {
  private readonly index = new ConflictIndex<ScheduledJob>()
  private readonly ready = new Denque<ScheduledJob>()
  /** Bodies of the log that were not done when they were submitted, oldest first. */
  private readonly open = new Denque<BodyJob>()
  private readonly workers: Workers | undefined
  private readonly supervisor: Supervisor
  /** The state, with its writes also noted for the workers' mirrors. */
  private readonly state: WritableState
  private readonly window: JobWindow | undefined
  private stopped = false
  private inStep = false
  private turnRequested = false

  constructor(private readonly options: SchedulerOptions) {
    const { state, workers: pool, applications, runs, beforeWrite } = options
    const supervisor = (this.supervisor = runs?.supervisor ?? UNSUPERVISED)
    this.window = options.hasRoom && new JobWindow(pool?.count ?? 0, options.hasRoom)
    const workers = (this.workers =
      pool &&
      new Workers(pool, {
        state,
        applications,
        supervisor,
        complete: (job, outcome) => this.complete(job, outcome),
        turn: (event) => this.turn(event),
        protect: (event) => this.protect(event),
      }))
    const mirrored = workers ? watched(state, (key, value) => workers.noteWrite(key, value)) : state
    this.state = beforeWrite ? watched(mirrored, (key, value) => beforeWrite(mirrored, key, value)) : mirrored
  }

  /** How many jobs are not done. */
  get pending(): number {
    return this.index.size
  }

  /** The earliest position of the log with a body that is not done. */
  get oldestPosition(): number {
    while (this.open.peekFront()?.done) this.open.shift()
    return this.open.peekFront()?.work!.run.position ?? Infinity
  }

  get slowest(): Workers['slowest'] {
    return this.workers?.slowest
  }

  /** Whether jobs wait only for a call of `resume`. */
  get mayResume(): boolean {
    return !this.stopped && this.window?.mayResume === true
  }

  /** Call once the output of finished jobs has been taken. Without workers, it may finish more. */
  resume(): void {
    if (!this.window?.resume()) return
    if (this.workers) return this.requestTurn()
    this.protect(() => {
      for (let job = this.window!.next(); job; job = this.window!.next()) this.start(job)
    })
  }

  /** Runs a body against the state, and applies its writes. `claims` are those clipped to this partition. */
  run(invocation: Invocation, claims: readonly Claim[], run = outsideLog(invocation.name)): Job<Outcome> {
    return this.submitBody(bodyWork(invocation, run, claims, undefined, true), NONE)
  }

  /** As `run`, but applies nothing. It runs on a thread if there are any, since only there can it be stopped. */
  rehearse(invocation: Invocation, claims: readonly Claim[], run: Run): Job<Outcome> {
    const work = bodyWork(invocation, run, claims, undefined, false)
    if (this.workers) work.place = 'thread'
    return this.submitBody(work, NONE)
  }

  /** Runs a cross-partition body over `values()`, once `after` are done, and applies nothing. */
  runOver(
    invocation: Invocation,
    values: () => readonly Entry[] | Failure,
    after: readonly Job<unknown>[],
    run = outsideLog(invocation.name),
  ): Job<Outcome> {
    return this.submitBody(bodyWork(invocation, run, NONE, values, false), after)
  }

  /** Has a body end with this failure in a later turn, unless it is done by then. */
  stop(job: Job<Outcome>, failure: Failure): void {
    const { workers } = this
    const body = job as BodyJob
    if (!body.work || !workers) return
    body.work.stoppedBy = failure
    const end = (): void => {
      if (body.done || body.waitingFor > 0 || this.ready.toArray().includes(body)) return
      workers.withdraw(body)
      this.complete(body, failedWith(failure))
    }
    workers.pool.later(() => this.turn(end), 0)
  }

  /** Gives a body no longer than this on a worker. */
  limit(job: Job<Outcome>, limitMs: number): void {
    const { work } = job as BodyJob
    if (work) work.limitMs = limitMs
  }

  /** Stops trying a stuck body. It then ends only by a void. */
  withdraw(run: Pick<Run, 'position' | 'id'>): void {
    const job = this.find(run)
    if (job) this.workers?.withdraw(job)
  }

  /** The supervisor has a new void, for this run. */
  onVoid(run: Pick<Run, 'position' | 'id'>): void {
    const job = this.find(run)
    const failure = job && this.supervisor.voidOf(job.work!.run)
    if (!failure) return
    this.workers?.withdraw(job)
    this.stop(job as Job<Outcome>, failure)
  }

  tick(): void {
    if (this.workers && this.pending > 0) this.turn(() => this.workers!.tick())
  }

  /** Runs a short action on this thread. It must write through the state it is given, and submit nothing. */
  step<T>(
    claims: readonly Claim[],
    action: (state: WritableState) => T,
    after: readonly Job<unknown>[] = NONE,
  ): Job<T> {
    return this.submit(new ScheduledJob({ kind: 'step', action }), claims, after) as Job<T>
  }

  /** Writes a row at once, which is in order only while no job is open. */
  write(key: string, value: Uint8Array | undefined): void {
    assert(this.pending === 0, 'a row is written outside a job only while no job is open')
    this.state.set(key, value)
  }

  /** Sends gathered work to threads. Call it after each batch of submissions. It finishes no job itself. */
  flush(): void {
    const { workers } = this
    if (!workers || this.pending === 0 || this.window?.hasRoom() === false) return
    this.protect(() => {
      const { nextBelongsInline } = workers.threads
      if (nextBelongsInline) this.requestTurn()
      workers.dispatch(nextBelongsInline)
    })
  }

  /** Stops the workers. Jobs that are not done never will be. */
  close(): void {
    this.stopped = true
    this.workers?.close()
  }

  private find({ position, id }: Pick<Run, 'position' | 'id'>): BodyJob | undefined {
    return this.open.toArray().find(({ work }) => work?.run.id === id && work.run.position === position)
  }

  private submitBody(work: BodyWork, after: readonly Job<unknown>[]): Job<Outcome> {
    const job = new ScheduledJob(work)
    this.submit(job, work.claims, after)
    if (!job.done && work.run.position > 0) this.open.push(job)
    return job as Job<Outcome>
  }

  private submit(job: ScheduledJob, claims: readonly Claim[], after: readonly Job<unknown>[]): ScheduledJob {
    assert(!this.inStep, 'a step submits no jobs')
    if (this.index.size > 0) {
      const conflicts = this.index.search(claims, MOST_FOLLOWED)
      if (conflicts) for (const earlier of conflicts.items) follow(job, earlier)
      else {
        this.index.wait(this.insert(job, claims))
        job.waitingFor++
      }
      for (const earlier of after) if (!earlier.done) follow(job, earlier as ScheduledJob)
    }
    this.window?.add(job)
    if (job.waitingFor === 0 && !this.stopped) {
      try {
        this.start(job)
      } catch (error) {
        this.fail(error)
      }
    }
    if (!job.done && !job.indexed) this.insert(job, claims)
    return job
  }

  private insert(job: ScheduledJob, claims: readonly Claim[]): Indexed<ScheduledJob> {
    const seed = job.work?.kind === 'body' ? job.work.invocation.seed : undefined
    return (job.indexed = this.index.insert(job, claims, seed))
  }

  /** Runs a job that waits for nothing, or queues it for a thread. */
  private start(job: ScheduledJob): void {
    const work = job.work!
    if (work.kind === 'step') return this.finish(job, this.runStep(work.action))
    const { workers, supervisor } = this
    const body = job as BodyJob
    const values = work.stoppedBy ?? supervisor.voidOf(work.run) ?? (work.gather && this.runStep(work.gather))
    if (values && 'code' in values) return this.complete(body, failedWith(values))
    work.values = values
    if (supervisor.isSuspect(work.run)) work.place = 'process'
    if (workers && (work.place !== 'anywhere' || !workers.threads.belongsInline(work.invocation)))
      workers.enqueue(body)
    else this.runInline(body)
  }

  private runStep<T>(action: (state: WritableState) => T): T {
    this.inStep = true
    try {
      return action(this.state)
    } finally {
      this.inStep = false
    }
  }

  private runInline(job: BodyJob): void {
    const { workers, supervisor } = this
    const work = job.work!
    const { invocation, values } = work
    const view = values ? new DeclaredView(values) : this.options.state
    let outcome: Outcome | undefined
    supervisor.enter(work.run, false)
    try {
      outcome = workers
        ? this.runTimed(workers, work, view)
        : (runBody(this.options, invocation, view, values !== undefined) ?? outOfStackOutcome(invocation))
    } finally {
      supervisor.leave()
    }
    if (outcome) return this.complete(job, outcome)
    work.place = 'thread'
    workers!.enqueue(job)
  }

  /** `undefined` if the body must run again on a thread, since a command that is usually cheap need not always be. */
  private runTimed({ pool, costs }: Workers, work: BodyWork, view: StateView): Outcome | undefined {
    const { invocation, values } = work
    const startMs = pool.nowMs()
    const atTableMs = INLINE_MS[pool.count === 0 ? 'withoutThreads' : 'usual']
    const elsewhereMs = LAST_RESORT_MS[work.run.maxSteps < Infinity ? 'usual' : 'withoutLimit']
    const mustYield = (isAtTable: boolean): boolean =>
      unguarded(() => pool.nowMs()) - startMs > (isAtTable ? atTableMs : elsewhereMs)
    const outcome = runBody(this.options, invocation, view, values !== undefined, mustYield)
    costs.record(invocation, pool.nowMs() - startMs)
    return outcome
  }

  private complete(job: BodyJob, outcome: Outcome): void {
    const { applies, run } = job.work!
    this.options.runs?.onOutcome(run, outcome)
    if (applies) for (const [key, value] of outcome.writes) this.state.set(key, value)
    job.outputBytes = bytesOf(outcome)
    this.finish(job, outcome)
  }

  private finish(job: ScheduledJob, value: unknown): void {
    job.done = true
    job.value = value
    job.work = undefined
    this.window?.onFinished(job)
    if (!job.indexed) return
    for (const waiter of this.index.remove(job.indexed)) this.release(waiter)
    job.indexed = undefined
    for (const follower of job.followers ?? NONE) this.release(follower)
    job.followers = undefined
  }

  private release(job: ScheduledJob): void {
    if (--job.waitingFor === 0) this.ready.push(job)
  }

  /** Handles an event, then runs what is ready until it is time to let the replica do other work. */
  private turn(event?: () => void): void {
    const pendingBefore = this.pending
    this.protect(() => {
      event?.()
      const workers = this.workers!
      const endMs = workers.pool.nowMs() + TURN_MS
      for (;;) {
        if (this.window?.hasRoom() === false) return
        const job = this.ready.shift() ?? this.window?.next()
        const inline = job ? undefined : workers.threads.takeInline()
        if (job) this.start(job)
        else if (inline) this.runInline(inline)
        else return workers.dispatch()
        if (workers.pool.nowMs() >= endMs) break
      }
      this.requestTurn()
      workers.dispatch(workers.threads.nextBelongsInline)
    })
    if (!this.stopped && this.pending < pendingBefore) this.options.onProgress()
  }

  private requestTurn(): void {
    if (this.turnRequested) return
    this.turnRequested = true
    this.workers!.pool.later(() => {
      this.turnRequested = false
      this.turn()
    }, 0)
  }

  private protect(event: () => void): void {
    if (this.stopped) return
    try {
      event()
    } catch (error) {
      this.fail(error)
    }
  }

  private fail(error: unknown): void {
    this.close()
    this.options.onFault(error)
  }
}

function follow(job: ScheduledJob, earlier: ScheduledJob): void {
  job.waitingFor++
  earlier.followers = appended(earlier.followers, job)
}

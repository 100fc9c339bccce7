/**
 * Runs jobs so that the outcome is that of running them one by one, in the order submitted. A job starts
 * once the earlier jobs it conflicts with are done. Only this thread writes the state.
 */
import Denque from 'denque'
import { appended, assert, NONE } from '../../base/index.js'
import type { StateView, WritableState } from '../../state/index.js'
import { DeclaredView } from '../execution/declared.js'
import type { Entry, Invocation, Outcome } from '../execution/invocation.js'
import { outOfStackOutcome, type Program, runBody } from '../execution/run-body.js'
import type { Failure } from '../failure.js'
import type { Claim } from '../routing/claims.js'
import { ConflictIndex } from './conflict-index.js'
import { TURN_MS } from './costs.js'
import { Dispatcher } from './dispatcher.js'
import { type BodyJob, type BodyWork, type Job, ScheduledJob } from './job.js'
import { mayScan, TimedView, TOO_LONG } from './timed-view.js'
import { bytesOf, JobWindow } from './window.js'
import type { WorkerPool } from './worker-pool.js'

export interface SchedulerOptions extends Program {
  /** While the scheduler is open, tables must change only through it: workers mirror them. */
  readonly state: WritableState
  /** Without it, every job is done by the time its submitting call returns, if there is room. */
  readonly workers?: WorkerPool
  /** Whether more results and writes can be taken. A host that gives this must call `resume`. */
  readonly hasRoom?: () => boolean
  /** Jobs have finished. Never called from inside a method of the scheduler. */
  onProgress(): void
  /** This replica cannot go on, say because its state is damaged. No job finishes afterwards. */
  onFault(error: unknown): void
}

export class Scheduler {
  private readonly index = new ConflictIndex<ScheduledJob>()
  private readonly ready = new Denque<ScheduledJob>()
  private readonly dispatcher: Dispatcher | undefined
  /** The state, with its writes also noted for the workers' mirrors. */
  private readonly state: WritableState
  private readonly window: JobWindow | undefined
  private stopped = false
  private inStep = false
  private turnRequested = false

  constructor(private readonly options: SchedulerOptions) {
    const { state, workers, applications } = options
    this.state = state
    this.window = options.hasRoom && new JobWindow(workers?.count ?? 0, options.hasRoom)
    if (!workers) return
    const dispatcher = (this.dispatcher = new Dispatcher(workers, {
      state,
      applications,
      complete: (job, outcome) => this.complete(job, outcome),
      turn: (event) => this.turn(event),
      protect: (event) => this.protect(event),
    }))
    this.state = {
      get: (key) => state.get(key),
      scan: (from, to) => state.scan(from, to),
      set(key, value) {
        state.set(key, value)
        dispatcher.noteWrite(key, value)
      },
    }
  }

  /** How many jobs are not done. */
  get pending(): number {
    return this.index.size
  }

  /** Whether jobs wait only for a call of `resume`. */
  get mayResume(): boolean {
    return !this.stopped && this.window?.mayResume === true
  }

  /** Call once the output of finished jobs has been taken. Without workers, it may finish more. */
  resume(): void {
    if (!this.window?.resume()) return
    if (this.dispatcher) return this.requestTurn()
    this.protect(() => {
      for (let job = this.window!.next(); job; job = this.window!.next()) this.start(job)
    })
  }

  /** Runs a body against the state, and applies its writes. `claims` are those clipped to this partition. */
  run(invocation: Invocation, claims: readonly Claim[]): Job<Outcome> {
    return this.submit(
      new ScheduledJob(bodyWork(invocation, claims, undefined, true)),
      claims,
      NONE,
    ) as Job<Outcome>
  }

  /** As `run`, but applies nothing. It runs on a thread if there are any, since only there can it be stopped. */
  rehearse(invocation: Invocation, claims: readonly Claim[]): Job<Outcome> {
    const work = bodyWork(invocation, claims, undefined, false)
    work.needsThread = (this.dispatcher?.pool.count ?? 0) > 0
    return this.submit(new ScheduledJob(work), claims, NONE) as Job<Outcome>
  }

  /** Has a rehearsal end with this failure in a later turn, unless it is done by then. */
  stopRehearsal(job: Job<Outcome>, failure: Failure): void {
    const { dispatcher } = this
    const { work } = job as BodyJob
    if (work) work.stoppedBy = failure
    dispatcher?.pool.later(() => this.turn(() => dispatcher.stop(job, failure)), 0)
  }

  /** Runs a cross-partition body over `values()`, once `after` are done, and applies nothing. */
  runOver(
    invocation: Invocation,
    values: () => readonly Entry[] | Failure,
    after: readonly Job<unknown>[],
  ): Job<Outcome> {
    return this.submit(
      new ScheduledJob(bodyWork(invocation, NONE, values, false)),
      NONE,
      after,
    ) as Job<Outcome>
  }

  /** Runs a short action on this thread. It must write through the state it is given, and submit nothing. */
  step<T>(
    claims: readonly Claim[],
    action: (state: WritableState) => T,
    after: readonly Job<unknown>[] = NONE,
  ): Job<T> {
    return this.submit(new ScheduledJob({ kind: 'step', action }), claims, after) as Job<T>
  }

  /** Sends gathered work to threads. Call it after each batch of submissions. It finishes no job itself. */
  flush(): void {
    const { dispatcher } = this
    if (!dispatcher || this.pending === 0 || this.window?.hasRoom() === false) return
    this.protect(() => (dispatcher.nextBelongsInline ? this.requestTurn() : dispatcher.dispatch()))
  }

  /** Stops the workers. Jobs that are not done never will be. */
  close(): void {
    this.stopped = true
    this.dispatcher?.close()
  }

  private submit(job: ScheduledJob, claims: readonly Claim[], after: readonly Job<unknown>[]): ScheduledJob {
    assert(!this.inStep, 'a step submits no jobs')
    if (this.index.size > 0) {
      for (const earlier of this.index.conflicts(claims)) follow(job, earlier)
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
    if (!job.done) job.indexed = this.index.insert(job, claims)
    return job
  }

  /** Runs a job that waits for nothing, or queues it for a thread. */
  private start(job: ScheduledJob): void {
    const work = job.work!
    if (work.kind === 'step') return this.finish(job, this.runStep(work.action))
    const values = work.stoppedBy ?? (work.gather && this.runStep(work.gather))
    if (values && 'code' in values)
      return this.finish(job, { ok: false, failure: values, usedContext: false })
    work.values = values
    const { dispatcher } = this
    if (dispatcher && (work.needsThread || !dispatcher.belongsInline(work.invocation)))
      dispatcher.enqueue(job as BodyJob)
    else this.runInline(job as BodyJob)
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
    const work = job.work!
    const { invocation, values } = work
    const view = values ? new DeclaredView(values) : this.options.state
    if (!this.dispatcher) {
      const outcome = runBody(this.options, invocation, view, values !== undefined)
      return this.complete(job, outcome ?? outOfStackOutcome(invocation))
    }
    const outcome = this.runTimed(this.dispatcher, work, view)
    if (outcome) return this.complete(job, outcome)
    work.needsThread = true
    this.dispatcher.enqueue(job)
  }

  /** `undefined` if the body must run again on a thread. */
  private runTimed({ pool, costs }: Dispatcher, work: BodyWork, view: StateView): Outcome | undefined {
    const { invocation, claims, values } = work
    if (pool.count === 0) return runBody(this.options, invocation, view, values !== undefined)
    const startMs = pool.nowMs()
    try {
      const timed = mayScan(claims) ? new TimedView(view, pool, startMs + 2 * TURN_MS) : view
      return runBody(this.options, invocation, timed, values !== undefined)
    } catch (error) {
      if (error !== TOO_LONG) throw error
      return undefined
    } finally {
      costs.record(invocation, pool.nowMs() - startMs)
    }
  }

  private complete(job: BodyJob, outcome: Outcome): void {
    if (outcome.ok && job.work!.applies) for (const [key, value] of outcome.writes) this.state.set(key, value)
    job.outputBytes = bytesOf(outcome)
    this.finish(job, outcome)
  }

  private finish(job: ScheduledJob, value: unknown): void {
    job.done = true
    job.value = value
    job.work = undefined
    this.window?.onFinished(job)
    if (!job.indexed) return
    this.index.remove(job.indexed)
    job.indexed = undefined
    for (const follower of job.followers ?? NONE) if (--follower.waitingFor === 0) this.ready.push(follower)
    job.followers = undefined
  }

  /** Handles an event, then runs what is ready until it is time to let the replica do other work. */
  private turn(event?: () => void): void {
    const pendingBefore = this.pending
    this.protect(() => {
      event?.()
      const dispatcher = this.dispatcher!
      const endMs = dispatcher.pool.nowMs() + TURN_MS
      for (;;) {
        if (this.window?.hasRoom() === false) return
        const job = this.ready.shift() ?? this.window?.next()
        const inline = job ? undefined : dispatcher.takeInline()
        if (job) this.start(job)
        else if (inline) this.runInline(inline)
        else return dispatcher.dispatch()
        if (dispatcher.pool.nowMs() >= endMs) break
      }
      this.requestTurn()
      if (!dispatcher.nextBelongsInline) dispatcher.dispatch()
    })
    if (!this.stopped && this.pending < pendingBefore) this.options.onProgress()
  }

  private requestTurn(): void {
    if (this.turnRequested) return
    this.turnRequested = true
    this.dispatcher!.pool.later(() => {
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

function bodyWork(
  invocation: Invocation,
  claims: readonly Claim[],
  gather: BodyWork['gather'],
  applies: boolean,
): BodyWork {
  return {
    kind: 'body',
    invocation,
    claims,
    gather,
    applies,
    values: undefined,
    needsThread: false,
    stoppedBy: undefined,
    deaths: 0,
  }
}

function follow(job: ScheduledJob, earlier: ScheduledJob): void {
  job.waitingFor++
  earlier.followers = appended(earlier.followers, job)
}

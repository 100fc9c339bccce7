/** Hands ready bodies to workers in batches, and starts, replaces and retires the workers. */
import Denque from 'denque'
import { assert, ByzgroveError } from '../../base/index.js'
import { decode, encode } from '../../codec/index.js'
import type { StateView } from '../../state/index.js'
import type { Application } from '../authoring/application.js'
import type { Invocation, Outcome } from '../execution/invocation.js'
import type { StuckCause } from '../execution/run.js'
import { entryBytes } from '../limits.js'
import { isClassClaim } from '../routing/claims.js'
import { CHEAP_MS, type Costs, TURN_MS } from './costs.js'
import { type BodyJob, type BodyWork, limitTicksOf } from './job.js'
import { type Assignment, type Change, fromWorkerCodec, toWorkerCodec } from './messages.js'
import { MirrorFeed } from './mirror-feed.js'
import type { WorkerHandle, WorkerPool } from './worker-pool.js'

const BATCH_MS = 8
const BATCH_JOBS = 256
const BATCH_BYTES = 1024 * 1024
/** One to run and one waiting, so that a worker does not idle while the main thread is busy. */
const BATCHES_PER_WORKER = 2
/** What is shipped with one body. It fetches the rest. */
const SHIPPED_BYTES = 256 * 1024
/** How long work must outnumber the workers before more are started: about what starting one costs. */
const GROW_AFTER_MS = 50
const RETIRE_AFTER_MS = 5000
/** A mirror is costly to fill again. */
const RETIRE_WITH_MIRROR_AFTER_MS = 60_000
/** Deaths in a row while starting, before giving up. */
const MAX_FAILED_STARTS = 6
/** A batch of several bodies is meant to take milliseconds. After this long, each is tried alone. */
const SHARED_TICKS = 40

interface Batch {
  readonly jobs: readonly BodyJob[]
  /** Infinite if nothing should queue behind it. */
  readonly costMs: number
}

interface Worker {
  readonly handle: WorkerHandle
  readonly feed: MirrorFeed
  readonly batches: Batch[]
  ready: boolean
  /** How long its first batch has been running. */
  ticks: number
  /** Whether it has had work since its retirement timer was set. Absent if none is set. */
  usedSinceTimer: boolean | undefined
}

export interface DispatcherHost {
  readonly state: StateView
  readonly applications: ReadonlyMap<number, Application>
  readonly costs: Costs
  /** The body is about to be sent to a worker. */
  onSending(job: BodyJob): void
  complete(job: BodyJob, outcome: Outcome): void
  /** The body's worker has died, or was stopped for its sake. The dispatcher no longer holds it. */
  onLost(job: BodyJob, cause: StuckCause, wasAlone: boolean): void
  /** Runs `event` unless the scheduler has stopped, then whatever it made ready. */
  turn(event?: () => void): void
  /** Runs `event` unless the scheduler has stopped, and nothing else. */
  protect(event: () => void): void
}

export class Dispatcher {
  private readonly queue = new Denque<BodyJob>()
  private workers: Worker[] = []
  private jobsInFlight = 0
  private failedStarts = 0
  private growthTimerSet = false

  constructor(
    readonly pool: WorkerPool,
    private readonly host: DispatcherHost,
  ) {}

  /** Whether a body should run on the main thread whatever else is waiting. */
  belongsInline(invocation: Invocation): boolean {
    return this.pool.count === 0 || this.estimateMs(invocation) < CHEAP_MS
  }

  /** The bodies that workers are running by themselves, and for how long they have. */
  get running(): { job: BodyJob; ticks: number }[] {
    return this.workers.flatMap(({ batches: [first], ticks }) =>
      first?.jobs.length === 1 ? { job: first.jobs[0]!, ticks } : [],
    )
  }

  enqueue(job: BodyJob): void {
    this.queue.push(job)
  }

  /** True if the next body has turned out cheap, or is short and has nothing to run beside. */
  get nextBelongsInline(): boolean {
    const work = this.queue.peekFront()?.work
    if (!work || work.place !== 'anywhere') return false
    const alone = this.queue.length === 1 && this.jobsInFlight === 0
    return this.estimateMs(work.invocation) < (alone ? TURN_MS : CHEAP_MS)
  }

  takeInline(): BodyJob | undefined {
    return this.nextBelongsInline ? this.queue.shift() : undefined
  }

  noteWrite(key: string, value: Uint8Array | undefined): void {
    for (const worker of this.workers) worker.feed.noteWrite(key, value)
  }

  dispatch(): void {
    if (this.queue.length > 0 && this.workers.length === 0) this.startWorker()
    for (let held = 0; held < BATCHES_PER_WORKER; held++) {
      for (const worker of this.workers) {
        if (this.queue.length === 0) break
        if (!worker.ready || worker.batches.length !== held) continue
        const queuedMs = worker.batches[0]?.costMs ?? 0
        if (held === 0 || (queuedMs <= 2 * TURN_MS && !this.queue.peekFront()!.work!.runsAlone))
          this.sendBatch(worker)
      }
    }
    if (this.crowded && !this.growthTimerSet) {
      this.growthTimerSet = true
      this.pool.later(() => this.host.protect(() => this.grow()), GROW_AFTER_MS)
    }
  }

  /** Lets go of a body, if it is queued or on a worker. The others that its worker held go back in the queue. */
  withdraw(job: BodyJob): void {
    const worker = this.workers.find((each) => jobsOf(each).includes(job))
    if (worker) for (const held of this.takeBack(worker)) this.queue.push(held)
    const place = this.queue.toArray().indexOf(job)
    if (place >= 0) this.queue.removeOne(place)
  }

  /** Stops the workers that have taken too long. */
  tick(): void {
    for (const worker of this.workers) {
      const jobs = worker.batches[0]?.jobs
      if (!jobs) continue
      if (++worker.ticks > (jobs.length > 1 ? SHARED_TICKS : limitTicksOf(jobs[0]!.work!)))
        this.lose(worker, 'time')
    }
  }

  close(): void {
    for (const worker of this.workers) worker.handle.stop()
    this.workers = []
  }

  /** Infinite for a command that has not run yet. */
  private estimateMs(invocation: Invocation): number {
    return (
      (this.pool.guessCostMs ? this.pool.guessCostMs() : this.host.costs.estimateMs(invocation)) ?? Infinity
    )
  }

  private get crowded(): boolean {
    const { length } = this.workers
    if (length >= this.pool.count || this.queue.length + this.jobsInFlight <= length) return false
    return this.workers.every((worker) => worker.ready)
  }

  private grow(): void {
    this.growthTimerSet = false
    if (!this.crowded) return
    const wanted = Math.min(this.pool.count, 2 * this.workers.length, this.queue.length + this.jobsInFlight)
    while (this.workers.length < wanted) this.startWorker()
  }

  private startWorker(): void {
    const handle = this.pool.start({
      onMessage: (message) => this.receive(worker, message),
      onDeath: ({ outOfMemory, reason }) => this.host.turn(() => this.bury(worker, outOfMemory, reason)),
    })
    const feed = new MirrorFeed(this.pool)
    const worker: Worker = { handle, feed, batches: [], ready: false, ticks: 0, usedSinceTimer: undefined }
    this.workers.push(worker)
  }

  private sendBatch(worker: Worker): void {
    // Batches shrink as the queue does, so that the workers finish together.
    const share = Math.min(BATCH_JOBS, this.queue.length / (BATCHES_PER_WORKER * this.workers.length))
    const jobs: BodyJob[] = []
    const assignments: Assignment[] = []
    let costMs = 0
    let bytes = 0
    while (jobs.length < share && bytes < BATCH_BYTES) {
      const work = this.queue.peekFront()!.work!
      const nextMs = work.runsAlone ? Infinity : this.estimateMs(work.invocation)
      if (jobs.length > 0 && costMs + nextMs > BATCH_MS) break
      const assignment = this.assignmentOf(work)
      this.host.onSending(this.queue.peekFront()!)
      jobs.push(this.queue.shift()!)
      assignments.push(assignment)
      costMs += nextMs
      bytes += work.invocation.args.length
      for (const [key, value] of assignment.values ?? assignment.shipped) bytes += entryBytes(key, value)
    }
    worker.batches.push({ jobs, costMs })
    if (worker.usedSinceTimer === false) worker.usedSinceTimer = true
    this.jobsInFlight += jobs.length
    worker.handle.send(
      encode(toWorkerCodec, { kind: 'batch', update: worker.feed.takeUpdate(), assignments }),
    )
  }

  private assignmentOf({ invocation, claims, values }: BodyWork): Assignment {
    const shipped: Change[] = []
    let bytes = 0
    for (const table of this.host.applications.get(invocation.version)?.tables.values() ?? []) {
      if (table.class !== undefined) continue
      for (const claim of claims) {
        if (claim.to !== undefined || isClassClaim(claim) || bytes > SHIPPED_BYTES) continue
        const key = table.prefix + claim.from
        const value = this.host.state.get(key)
        shipped.push([key, value])
        bytes += entryBytes(key, value)
      }
    }
    return { invocation, shipped, values }
  }

  private receive(worker: Worker, bytes: Uint8Array): void {
    const message = decode(fromWorkerCodec, bytes)
    if (message.kind === 'fetch') {
      const { state } = this.host
      return this.host.protect(() =>
        worker.handle.send(encode(toWorkerCodec, worker.feed.serve(state, message))),
      )
    }
    this.host.turn(() => {
      if (message.kind === 'fault') throw workerFailed(message.reason)
      if (message.kind === 'ready') {
        worker.ready = true
        this.failedStarts = 0
      } else {
        const jobs = worker.batches.shift()?.jobs
        assert(jobs?.length === message.results.length, 'a worker answers each batch in full')
        this.jobsInFlight -= jobs.length
        worker.ticks = 0
        message.results.forEach(({ outcome, elapsedMs }, place) => {
          this.host.costs.record(jobs[place]!.work!.invocation, elapsedMs)
          this.host.complete(jobs[place]!, outcome)
        })
      }
      this.retireWhenIdle(worker)
    })
  }

  private retireWhenIdle(worker: Worker): void {
    if (worker.batches.length > 0 || worker.usedSinceTimer !== undefined) return
    worker.usedSinceTimer = false
    const check = (): void => {
      const used = worker.usedSinceTimer
      worker.usedSinceTimer = undefined
      if (!this.workers.includes(worker)) return
      if (used) return this.retireWhenIdle(worker)
      this.dismiss(worker)
    }
    this.pool.later(
      () => this.host.turn(check),
      worker.feed.empty ? RETIRE_AFTER_MS : RETIRE_WITH_MIRROR_AFTER_MS,
    )
  }

  private dismiss(worker: Worker): void {
    worker.handle.stop()
    this.workers = this.workers.filter((other) => other !== worker)
  }

  private takeBack(worker: Worker): BodyJob[] {
    const jobs = jobsOf(worker)
    this.dismiss(worker)
    this.jobsInFlight -= jobs.length
    return jobs
  }

  private bury(worker: Worker, outOfMemory: boolean, reason: string): void {
    if (!worker.ready && ++this.failedStarts >= MAX_FAILED_STARTS) throw workerFailed(reason)
    this.lose(worker, outOfMemory ? 'memory' : 'crash')
  }

  /** A worker that was stopped was at its first batch. One that died may have been at either. */
  private lose(worker: Worker, cause: StuckCause): void {
    const suspects = cause === 'time' ? worker.batches[0]!.jobs : jobsOf(worker)
    for (const job of this.takeBack(worker)) {
      if (suspects.includes(job)) this.host.onLost(job, cause, suspects.length === 1)
      else this.queue.push(job)
    }
  }
}

const jobsOf = ({ batches }: Worker): BodyJob[] => batches.flatMap(({ jobs }) => jobs)

const workerFailed = (reason: string): ByzgroveError =>
  new ByzgroveError('worker-failed', `A worker thread failed: ${reason}`)

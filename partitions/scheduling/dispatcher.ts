/** Hands ready bodies to workers in batches, and starts, replaces and retires the workers. */
import Denque from 'denque'
import { assert, ByzgroveError } from '../../base/index.js'
import { decode, encode } from '../../codec/index.js'
import type { StateView } from '../../state/index.js'
import type { Application } from '../authoring/application.js'
import type { Invocation, Outcome } from '../execution/invocation.js'
import { type Failure, failure } from '../failure.js'
import { entryBytes } from '../limits.js'
import { isClassClaim } from '../routing/claims.js'
import { CHEAP_MS, Costs, TURN_MS } from './costs.js'
import type { BodyJob, BodyWork, Job } from './job.js'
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
/** Deaths in a row, under one body or while starting, before giving up. */
const MAX_DEATHS = 6
/** A body that has died this often ran alone the last two times, so it is the cause. */
const OUT_OF_MEMORY_DEATHS = 3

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
  /** Whether it has had work since its retirement timer was set. Absent if none is set. */
  usedSinceTimer: boolean | undefined
}

export interface DispatcherHost {
  readonly state: StateView
  readonly applications: ReadonlyMap<number, Application>
  complete(job: BodyJob, outcome: Outcome): void
  /** Runs `event` unless the scheduler has stopped, then whatever it made ready. */
  turn(event?: () => void): void
  /** Runs `event` unless the scheduler has stopped, and nothing else. */
  protect(event: () => void): void
}

export class Dispatcher {
  readonly costs = new Costs()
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

  enqueue(job: BodyJob): void {
    this.queue.push(job)
  }

  /** True if the next body has turned out cheap, or is short and has nothing to run beside. */
  get nextBelongsInline(): boolean {
    const work = this.queue.peekFront()?.work
    if (!work || work.needsThread) return false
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
        if (held === 0 || (queuedMs <= 2 * TURN_MS && this.queue.peekFront()!.work!.deaths === 0))
          this.sendBatch(worker)
      }
    }
    if (this.crowded && !this.growthTimerSet) {
      this.growthTimerSet = true
      this.pool.later(() => this.host.protect(() => this.grow()), GROW_AFTER_MS)
    }
  }

  /** Fails a body that is queued or on a thread. The others that its worker held go back in the queue. */
  stop(stopped: Job<unknown>, failure: Failure): void {
    const worker = this.workers.find((each) => jobsOf(each).some((job) => job === stopped))
    if (worker) {
      this.dismiss(worker)
      this.jobsInFlight -= jobsOf(worker).length
      for (const job of jobsOf(worker)) this.queue.push(job)
    }
    const place = this.queue.toArray().findIndex((job) => job === stopped)
    if (place >= 0)
      this.host.complete(this.queue.removeOne(place)!, { ok: false, failure, usedContext: false })
  }

  close(): void {
    for (const worker of this.workers) worker.handle.stop()
    this.workers = []
  }

  /** Infinite for a command that has not run yet. */
  private estimateMs(invocation: Invocation): number {
    return (this.pool.guessCostMs ? this.pool.guessCostMs() : this.costs.estimateMs(invocation)) ?? Infinity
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
    const worker: Worker = { handle, feed, batches: [], ready: false, usedSinceTimer: undefined }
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
      // A body that has seen a worker die runs alone, to show whether it was the cause.
      const nextMs = work.deaths > 0 ? Infinity : this.estimateMs(work.invocation)
      if (jobs.length > 0 && costMs + nextMs > BATCH_MS) break
      const assignment = this.assignmentOf(work)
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
        message.results.forEach(({ outcome, elapsedMs }, place) => {
          this.costs.record(jobs[place]!.work!.invocation, elapsedMs)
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

  private bury(worker: Worker, outOfMemory: boolean, reason: string): void {
    this.workers = this.workers.filter((other) => other !== worker)
    if (!worker.ready && ++this.failedStarts >= MAX_DEATHS) throw workerFailed(reason)
    for (const job of jobsOf(worker)) {
      const work = job.work!
      const { name } = work.invocation
      this.jobsInFlight--
      work.needsThread = true
      work.deaths++
      if (outOfMemory && work.deaths >= OUT_OF_MEMORY_DEATHS) {
        const message = `${name} ran out of memory. Split the work into several calls.`
        this.host.complete(job, {
          ok: false,
          failure: failure('out-of-memory', message),
          usedContext: false,
        })
      } else if (work.deaths >= MAX_DEATHS) throw workerFailed(`${name} keeps ending its thread: ${reason}`)
      else this.queue.push(job)
    }
  }
}

const jobsOf = ({ batches }: Worker): BodyJob[] => batches.flatMap(({ jobs }) => jobs)

const workerFailed = (reason: string): ByzgroveError =>
  new ByzgroveError('worker-failed', `A worker thread failed: ${reason}`)

/**
 * The bodies that do not run inline, and what becomes of one that does not finish.
 *
 * A body whose worker dies, or whose batch takes too long, is tried again alone. If its thread dies again, or at once
 * if the group could void it, it moves to a process of its own, whose limits are the same on every host. One that
 * runs out of time alone, or ends that process, is *stuck*. It is tried again and again, with longer each time.
 */
import { failedWith } from '../execution/invocation.js'
import { type Run, type StuckCause, type Supervisor, timeLimitOf } from '../execution/run.js'
import { didNotFinish, outOfMemory } from '../failure.js'
import { Costs } from './costs.js'
import { Dispatcher, type DispatcherHost } from './dispatcher.js'
import type { BodyJob } from './job.js'
import type { WorkerPool } from './worker-pool.js'

/** A body that has seen this many threads die ran alone the last two times, so it is the cause. */
const THREAD_DEATHS = 3
/** The pause before a body that has ended its process is tried again. It doubles each time. */
const REST_TICKS = { first: 100, most: 6000 } as const

export interface WorkersHost extends Omit<DispatcherHost, 'costs' | 'onSending' | 'onLost'> {
  readonly supervisor: Supervisor
}

export class Workers {
  readonly costs = new Costs()
  readonly threads: Dispatcher
  private readonly processes: Dispatcher
  /** Stuck bodies, and the ticks until each is tried again. */
  private readonly resting = new Map<BodyJob, number>()

  constructor(
    readonly pool: WorkerPool,
    private readonly host: WorkersHost,
  ) {
    const onLost: DispatcherHost['onLost'] = (job, cause, wasAlone) => this.onLost(job, cause, wasAlone)
    const shared = { ...host, costs: this.costs, onLost }
    this.threads = new Dispatcher(pool, {
      ...shared,
      onSending: ({ work }) => host.supervisor.onHandedOver(work!.run),
    })
    this.processes = new Dispatcher(pool.isolated ?? pool, { ...shared, onSending() {} })
  }

  /** The body of the log that has been on a worker for longest. */
  get slowest(): { run: Run; ticks: number } | undefined {
    return [...this.threads.running, ...this.processes.running]
      .map(({ job, ticks }) => ({ run: job.work!.run, ticks }))
      .filter(({ run }) => run.position > 0)
      .sort((a, b) => b.ticks - a.ticks)[0]
  }

  enqueue(job: BodyJob): void {
    ;(job.work!.place === 'process' ? this.processes : this.threads).enqueue(job)
  }

  /** Lets go of a body, wherever it is. */
  withdraw(job: BodyJob): void {
    this.resting.delete(job)
    this.threads.withdraw(job)
    this.processes.withdraw(job)
  }

  /** With `holdThreads`, their queue is left alone, since its next body is to run on the main thread. */
  dispatch(holdThreads = false): void {
    if (!holdThreads) this.threads.dispatch()
    this.processes.dispatch()
  }

  noteWrite(key: string, value: Uint8Array | undefined): void {
    this.threads.noteWrite(key, value)
    this.processes.noteWrite(key, value)
  }

  tick(): void {
    for (const [job, ticks] of this.resting) {
      if (ticks > 0) this.resting.set(job, ticks - 1)
      else if (this.resting.delete(job)) this.enqueue(job)
    }
    this.threads.tick()
    this.processes.tick()
  }

  close(): void {
    this.threads.close()
    this.processes.close()
  }

  private onLost(job: BodyJob, cause: StuckCause, wasAlone: boolean): void {
    const work = job.work!
    const { run, place } = work
    work.runsAlone = true
    if (place === 'anywhere') work.place = 'thread'
    if (cause === 'time') return wasAlone ? this.onStuck(job, cause) : this.enqueue(job)
    const isCause = ++work.deaths >= THREAD_DEATHS
    // Where no void is possible, each replica decides this for itself, as release 0.1.0 does.
    if (cause === 'memory' && !run.isVoidable)
      return isCause ? this.host.complete(job, failedWith(outOfMemory(run.command))) : this.enqueue(job)
    if (place === 'process' && wasAlone) return this.onStuck(job, cause)
    if (isCause || run.isVoidable) work.place = 'process'
    this.enqueue(job)
  }

  private onStuck(job: BodyJob, cause: StuckCause): void {
    const work = job.work!
    const { run } = work
    if (run.position === 0) {
      // A read outside the log has so little time that running out of it proves nothing.
      if (cause !== 'time') this.host.supervisor.onStuck(run, cause)
      return this.host.complete(job, failedWith(didNotFinish(run.command)))
    }
    const growth = 2 ** work.failures++
    work.place = 'process'
    work.limitMs = 2 * growth * timeLimitOf(run)
    // Even after a timeout it rests, so that a void which follows at once need not stop another process.
    this.resting.set(job, Math.min(REST_TICKS.most, REST_TICKS.first * (cause === 'time' ? 0.2 : growth)))
    this.host.supervisor.onStuck(run, cause)
  }
}

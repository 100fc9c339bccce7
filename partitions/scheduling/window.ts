/**
 * Bounds what jobs produce before it can be passed on. A call of a few bytes may give or write a megabyte, and
 * nothing tells so beforehand. So jobs are let in a few at a time, and only while there is room for their output.
 *
 * They are let in in the order submitted, so none that is in waits for one that is not. This decides when a job
 * runs, and never what it gives.
 */
import Denque from 'denque'
import type { Outcome } from '../execution/invocation.js'
import type { ScheduledJob } from './job.js'

/** Results and writes of finished jobs that the host has yet to take. */
const MAX_OUTPUT_BYTES = 32 * 1024 * 1024
/** Jobs that are let in and not done. Enough to fill each worker's batches. */
const JOBS_PER_WORKER = 128

export function bytesOf(outcome: Outcome): number {
  let bytes = outcome.ok ? outcome.result.length : outcome.failure.detail.length
  for (const [key, value] of outcome.writes) bytes += key.length + (value?.length ?? 0)
  return bytes
}

export class JobWindow {
  private readonly outside = new Denque<ScheduledJob>()
  /** From the oldest job that is not done. The host takes output in order, so it can take none of these. */
  private readonly inside = new Denque<ScheduledJob>()
  private readonly mostUnfinished: number
  private unfinished = 0
  private outputBytes = 0
  /** The part of that which is from jobs that have left `inside`. */
  private takeableBytes = 0
  private wasHeldBack = false

  constructor(
    workers: number,
    private readonly hostHasRoom: () => boolean,
  ) {
    this.mostUnfinished = JOBS_PER_WORKER * Math.max(1, workers)
  }

  /** Whether {@link resume} would free much room, or let jobs go on that were held back. */
  get mayResume(): boolean {
    if (this.takeableBytes > MAX_OUTPUT_BYTES / 2) return true
    return this.wasHeldBack && this.outputBytes - this.takeableBytes < MAX_OUTPUT_BYTES && this.hostHasRoom()
  }

  /** Whether a job that is in may start. */
  hasRoom(): boolean {
    if (this.hostHasRoom()) return true
    this.wasHeldBack = true
    return false
  }

  /** Lets a new job in, or else has it wait for {@link next}. */
  add(job: ScheduledJob): void {
    if (this.outside.length === 0 && this.mayLetIn()) return this.letIn(job)
    job.waitingFor++
    this.outside.push(job)
  }

  /** Lets jobs in until one of them waits for nothing, and gives that one. */
  next(): ScheduledJob | undefined {
    while (this.outside.length > 0 && this.mayLetIn()) {
      const job = this.outside.shift()!
      this.letIn(job)
      if (--job.waitingFor === 0) return job
    }
    return undefined
  }

  onFinished(job: ScheduledJob): void {
    this.unfinished--
    this.outputBytes += job.outputBytes
    while (this.inside.peekFront()?.done) this.takeableBytes += this.inside.shift()!.outputBytes
  }

  /** The host has taken what output it can. Says whether jobs had been held back. */
  resume(): boolean {
    const { wasHeldBack } = this
    this.outputBytes -= this.takeableBytes
    this.takeableBytes = 0
    this.wasHeldBack = false
    return wasHeldBack
  }

  private mayLetIn(): boolean {
    if (this.unfinished >= this.mostUnfinished) return false
    if (this.outputBytes < MAX_OUTPUT_BYTES) return this.hasRoom()
    this.wasHeldBack = true
    return false
  }

  private letIn(job: ScheduledJob): void {
    this.unfinished++
    this.inside.push(job)
  }
}

import Denque from 'denque'
import type { Job } from '../partitions/index.js'

/**
 * Bookkeeping runs ahead as if execution took no time. Whatever needs a result waits here, and runs in
 * the order in which it was asked for, so the timing of threads never shows in answers or parcels.
 */
export class Pipeline {
  private readonly queue = new Denque<{
    job: Job<unknown> | undefined
    finish: () => void
    position: number
  }>()
  private positionOfStep: number | undefined

  constructor(private readonly batch: { readonly position: number }) {}

  /** The batch that asked for what is being done now, however long it has waited here. */
  get position(): number {
    return this.positionOfStep ?? this.batch.position
  }

  /** The earliest batch with a step that has yet to run. */
  get oldestPosition(): number {
    return this.positionOfStep ?? this.queue.peekFront()?.position ?? Infinity
  }

  get size(): number {
    return this.queue.length
  }

  /** Whether a step that needs `job` would run at once. */
  isClearFor(job: Job<unknown> | undefined): boolean {
    return this.size === 0 && job?.done !== false
  }

  /** Runs `finish` once `job` is done, and every earlier step has run. */
  after(job: Job<unknown> | undefined, finish: () => void): void {
    if (this.isClearFor(job)) finish()
    else this.queue.push({ job, finish, position: this.batch.position })
  }

  /** Runs the steps whose turn has come. */
  advance(): void {
    const { queue } = this
    for (let next = queue.peekFront(); next && next.job?.done !== false; next = queue.peekFront()) {
      queue.shift()
      this.positionOfStep = next.position
      next.finish()
    }
    this.positionOfStep = undefined
  }
}

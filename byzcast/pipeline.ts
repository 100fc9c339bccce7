import Denque from 'denque'
import type { Job } from '../partitions/index.js'

/**
 * Bookkeeping runs ahead as if execution took no time. Whatever needs a result waits here, and runs in
 * the order in which it was asked for, so the timing of threads never shows in answers or parcels.
 */
export class Pipeline {
  private readonly queue = new Denque<{ job: Job<unknown> | undefined; finish: () => void }>()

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
    else this.queue.push({ job, finish })
  }

  /** Runs the steps whose turn has come. */
  advance(): void {
    const { queue } = this
    for (let next = queue.peekFront(); next && next.job?.done !== false; next = queue.peekFront()) {
      queue.shift()
      next.finish()
    }
  }
}

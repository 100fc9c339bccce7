import type { Job } from '../partitions/index.js'

/**
 * Bookkeeping runs ahead as if execution took no time. Whatever needs a result waits here, and runs in
 * the order in which it was asked for, so the timing of threads never shows in answers or parcels.
 */
export class Pipeline {
  private queue: { job: Job<unknown> | undefined; finish: () => void }[] = []
  private head = 0

  get size(): number {
    return this.queue.length - this.head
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

  drain(): void {
    for (let next = this.queue[this.head]; next && next.job?.done !== false; next = this.queue[this.head]) {
      this.head++
      next.finish()
    }
    if (this.head === 0 || this.head < this.size) return
    this.queue = this.queue.slice(this.head)
    this.head = 0
  }
}

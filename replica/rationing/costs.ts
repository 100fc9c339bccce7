/** What calls of each command have lately cost this replica, in the time for which they held up later ones. */

/** A measurement fades as this much later work, or this many later calls, are measured. */
const MEMORY = { ms: 50, calls: 4096 } as const
/** Ordering a call costs about this much anyway, so ordering cannot outrun calls that cost no more. */
const FREE_MS = 0.05
/**
 * A cost follows from the arguments too, so an estimate is trusted only so far: for this many unfinished calls of a
 * session if the command has yet to run, and otherwise for these and twice as many as have lately finished.
 */
const TRUSTED_CALLS = { unmeasured: 32, measured: 1024 } as const
const KEPT_PER_TICK = 0.95

export class Cost {
  private ms = 0
  private calls = 0
  private recentCalls = 0

  get msPerCall(): number {
    return this.calls === 0 ? 0 : Math.max(0, this.ms / this.calls - FREE_MS)
  }

  get trustedCalls(): number {
    if (this.calls === 0) return TRUSTED_CALLS.unmeasured
    return TRUSTED_CALLS.measured + Math.floor(2 * this.recentCalls)
  }

  record(calls: number, ms: number): void {
    const kept = Math.exp(-ms / MEMORY.ms - calls / MEMORY.calls)
    this.ms = kept * this.ms + ms
    this.calls = kept * this.calls + calls
    this.recentCalls += calls
  }

  tick(): void {
    this.recentCalls *= KEPT_PER_TICK
  }
}

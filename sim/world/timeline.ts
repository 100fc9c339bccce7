import TinyQueue from 'tinyqueue'

interface Event {
  readonly atMs: number
  readonly order: number
  readonly action: () => void
}

/** Simulated time: events run one at a time, by time and then in the order they were scheduled. */
export class Timeline {
  nowMs = 0
  /** Time that was leapt over. Wall clocks show it, but no event came nearer by it. */
  leaptMs = 0
  private readonly events = new TinyQueue<Event>([], (a, b) => a.atMs - b.atMs || a.order - b.order)
  private scheduled = 0

  /** How far wall clocks have moved since the start. */
  get elapsedMs(): number {
    return this.nowMs + this.leaptMs
  }

  after(delayMs: number, action: () => void): void {
    this.events.push({ atMs: this.nowMs + delayMs, order: this.scheduled++, action })
  }

  /** Runs events until `done` holds, and says whether it did so within `limitMs`. */
  runUntil(done: () => boolean, limitMs: number): boolean {
    const endMs = this.nowMs + limitMs
    while (!done()) {
      const next = this.events.peek()
      if (!next || next.atMs > endMs) {
        this.nowMs = endMs
        return false
      }
      this.events.pop()
      this.nowMs = next.atMs
      next.action()
    }
    return true
  }

  run(durationMs: number): void {
    this.runUntil(() => false, durationMs)
  }
}

/** Has `schedule` run the action, unless the function that this gives is called first. */
export function cancellable(action: () => void, schedule: (run: () => void) => void): () => void {
  let isCancelled = false
  schedule(() => isCancelled || action())
  return () => void (isCancelled = true)
}

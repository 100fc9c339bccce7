interface Event {
  readonly atMs: number
  readonly order: number
  readonly action: () => void
}

const precedes = (a: Event, b: Event): boolean => a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order)

/** Simulated time: events run one at a time, by time and then in the order they were scheduled. */
export class Timeline {
  nowMs = 0
  private readonly heap: Event[] = []
  private scheduled = 0

  after(delayMs: number, action: () => void): void {
    const { heap } = this
    const event = { atMs: this.nowMs + delayMs, order: this.scheduled++, action }
    let at = heap.length
    for (; at > 0 && precedes(event, heap[(at - 1) >> 1]!); at = (at - 1) >> 1)
      heap[at] = heap[(at - 1) >> 1]!
    heap[at] = event
  }

  /** Runs events until `done` holds, and says whether it did so within `limitMs`. */
  runUntil(done: () => boolean, limitMs: number): boolean {
    const endMs = this.nowMs + limitMs
    while (!done()) {
      const next = this.heap[0]
      if (!next || next.atMs > endMs) {
        this.nowMs = endMs
        return false
      }
      this.removeFirst()
      this.nowMs = next.atMs
      next.action()
    }
    return true
  }

  run(durationMs: number): void {
    this.runUntil(() => false, durationMs)
  }

  private removeFirst(): void {
    const { heap } = this
    const last = heap.pop()!
    if (heap.length === 0) return
    let at = 0
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1]!, heap[child]!)) child++
      if (precedes(last, heap[child]!)) break
      heap[at] = heap[child]!
      at = child
    }
    heap[at] = last
  }
}

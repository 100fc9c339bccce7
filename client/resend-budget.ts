/**
 * Limits what a session sends a third time or more. A group that is behind makes every request late, and if each were
 * repeated for as long as it waits, the group would spend its time on repeats and never catch up.
 */

/** A request's signature costs the group about as much as this many bytes do. */
const REQUEST_COST_BYTES = 8 * 1024
const BURST_BYTES = 2 * 1024 * 1024
const BYTES_PER_TICK = 32 * 1024

export class ResendBudget {
  private bytes = BURST_BYTES

  /** False if the request must wait. While any budget is left a request of any size can go, and overdraws it. */
  spend(requestBytes: number): boolean {
    if (this.bytes <= 0) return false
    this.bytes -= requestBytes + REQUEST_COST_BYTES
    return true
  }

  /** Each request that is answered makes way for another, so a session recovers quickly after an outage. */
  onAnswered(requestBytes: number): void {
    this.earn(requestBytes + REQUEST_COST_BYTES)
  }

  tick(): void {
    this.earn(BYTES_PER_TICK)
  }

  private earn(bytes: number): void {
    this.bytes = Math.min(BURST_BYTES, this.bytes + bytes)
  }
}

import { BURST_MS, MAX_CHARGED_MS, type Rate } from './limits.js'
import type { Link, Reading } from './link.js'

/** What one party may still send. Reading from it pauses while it is too far ahead of its rate. */
export class Allowance {
  /** The time by which the rate will have paid for all that the party has sent. */
  private paidAtMs = 0

  constructor(private readonly rate: Rate) {}

  charge(link: Link, { bytes, items, busyMs }: Reading): void {
    const { messagesPerSecond, bytesPerSecond, shareOfTime } = this.rate
    const chargedMs = shareOfTime === undefined ? 0 : Math.min(busyMs, MAX_CHARGED_MS)
    const costMs = Math.max(
      (1000 * Math.max(items, 1)) / messagesPerSecond,
      (1000 * bytes) / bytesPerSecond,
      chargedMs / (shareOfTime ?? 1),
    )
    this.paidAtMs = Math.max(this.paidAtMs, performance.now() - chargedMs) + costMs
    this.enforce(link)
  }

  /** Pauses the link until the party is within its rate again. */
  enforce(link: Link): void {
    const excessMs = this.paidAtMs - performance.now() - BURST_MS
    if (excessMs > 0) link.pauseReading(excessMs)
  }
}

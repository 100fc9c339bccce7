/** Counts what happens to calls. It is on the path of every one, so it allocates almost nothing. */
import hdr from 'hdr-histogram-js'

const MAX_INTERVALS = 600
const MIN_INTERVAL_MS = 250
const MAX_ERROR_KINDS = 32
const PERCENTILES = [10, 25, 50, 75, 90, 95, 99, 99.5, 99.9, 99.99, 100]

export interface Interval {
  /** When it ends, counted from the end of the warm-up. */
  readonly seconds: number
  readonly perSecond: number
  readonly slowestMs: number
}

export class Scorecard {
  /** Right answers and proper refusals, since the first call. */
  answered = 0
  /** Those that came within the measured time. */
  measured = 0
  refused = 0
  wrong = 0
  failed = 0
  readonly errors = new Map<string, number>()
  private longestGapMs = 0
  private lastMs: number
  private readonly latencies = hdr.build({ numberOfSignificantValueDigits: 3 })
  private readonly intervalMs: number
  private readonly counts: Uint32Array
  private readonly slowest: Float64Array

  constructor(
    readonly fromMs: number,
    readonly toMs: number,
  ) {
    const count = Math.max(1, Math.min(MAX_INTERVALS, Math.round((toMs - fromMs) / MIN_INTERVAL_MS)))
    this.intervalMs = (toMs - fromMs) / count
    this.counts = new Uint32Array(count)
    this.slowest = new Float64Array(count)
    this.lastMs = fromMs
  }

  /** A call that is answered after the end still adds its latency, or the slowest would be left out. */
  noteAnswer(sentMs: number, nowMs: number): void {
    this.answered++
    if (nowMs < this.fromMs) return
    const latencyMs = Math.max(0, nowMs - sentMs)
    this.latencies.recordValue(Math.round(latencyMs * 1000))
    this.longestGapMs = Math.max(this.longestGapMs, nowMs - this.lastMs)
    this.lastMs = nowMs
    if (nowMs >= this.toMs) return
    const interval = Math.floor((nowMs - this.fromMs) / this.intervalMs)
    this.measured++
    this.counts[interval]!++
    if (latencyMs > this.slowest[interval]!) this.slowest[interval] = latencyMs
  }

  noteError(code: string, times = 1): void {
    const kind = this.errors.has(code) || this.errors.size < MAX_ERROR_KINDS ? code : 'other'
    this.errors.set(kind, (this.errors.get(kind) ?? 0) + times)
    this.failed += times
  }

  /** Never before the end of the warm-up. */
  get lastAnswerMs(): number {
    return this.lastMs
  }

  /** The longest time with no answer. */
  get longestPauseMs(): number {
    return Math.max(this.longestGapMs, this.toMs - this.lastMs)
  }

  /** Empty if nothing was answered. */
  percentiles(): { percentile: number; latencyMs: number }[] {
    return (this.latencies.totalCount === 0 ? [] : PERCENTILES).map((percentile) => ({
      percentile,
      latencyMs: this.latencies.getValueAtPercentile(percentile) / 1000,
    }))
  }

  timeline(): Interval[] {
    return Array.from(this.counts, (count, interval) => ({
      seconds: ((interval + 1) * this.intervalMs) / 1000,
      perSecond: (count * 1000) / this.intervalMs,
      slowestMs: this.slowest[interval]!,
    }))
  }
}

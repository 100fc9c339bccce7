/**
 * The log's clock. It follows the times on batches and never goes back, so hosts whose date was wrong for a moment
 * would stop it until that date. Once their clocks are seen to have gone back, it runs on from where it stands, a
 * fixed *lead* ahead of them. Timers and sessions go by that *steady* time. Bodies see it too, as `now`, until
 * administrators take the lead off.
 */
import { LOOKAHEAD_BATCHES, MAX_CLOCK_SKEW_MS } from '../bft/index.js'
import { decode, encode, type Infer, optional, struct, uint } from '../codec/index.js'
import type { StateView, WritableState } from '../state/index.js'
import type { BatchState } from './batch-state.js'
import { systemKey } from './keys.js'

/** Two correct members' clocks may differ by the skew, and a faulty primary may stray from each by as much. */
export const CLOCK_SLACK_MS = 3 * MAX_CLOCK_SKEW_MS

const recordCodec = struct({
  leadMs: uint,
  /** The part of the lead that bodies do not see. */
  hiddenMs: uint,
  /** How many batches in a row have been far behind the steady time. */
  behind: uint,
  /** Where the hosts' clocks stood before they went back, until they get there again. */
  wentBackFrom: optional(uint),
  /** Counts the administrators' resets. A group takes only a higher one. */
  serial: uint,
})
type ClockRecord = Infer<typeof recordCodec>

const IN_STEP: ClockRecord = { leadMs: 0, hiddenMs: 0, behind: 0, wentBackFrom: undefined, serial: 0 }

export class LogClock {
  private record: ClockRecord
  private saved: ClockRecord

  constructor(
    private readonly batch: BatchState,
    state: StateView,
    private readonly recovers: () => boolean,
  ) {
    const stored = state.get(systemKey('clock'))
    this.record = this.saved = stored ? decode(recordCodec, stored) : IN_STEP
    this.show()
  }

  get serial(): number {
    return this.record.serial
  }

  /** Whether the last batch showed clocks that have gone back, and the lead has yet to follow. */
  get isAdjusting(): boolean {
    return this.record.behind > 0
  }

  /** What the hosts' clocks showed at the last batch, as far as the log can tell. */
  get hostMs(): number {
    return this.batch.steady - this.record.leadMs
  }

  /** The steady time that a batch would bring, if it were proposed at this time by a host's clock. */
  steadyAt(hostMs: number): number {
    return hostMs + this.record.leadMs
  }

  /** The same for `now`. */
  nowAt(hostMs: number): number {
    return this.steadyAt(hostMs) - this.record.hiddenMs
  }

  /** Whether batches proposed at this time would lead to a change of the lead. */
  isStoppedAt(hostMs: number): boolean {
    return this.recovers() && this.steadyAt(hostMs) < this.batch.steady - CLOCK_SLACK_MS
  }

  /** Begins a batch. One that fills a gap has the time 0. */
  advance(time: number): void {
    const { batch } = this
    if (time > 0) this.adjustLead(time)
    if (time > 0) batch.steady = Math.max(batch.steady, this.steadyAt(time))
    this.show()
  }

  /** Brings `now` back to the hosts' clocks. */
  reset(serial: number): void {
    this.record = { ...this.record, hiddenMs: this.record.leadMs, serial }
    this.show()
  }

  save(state: WritableState): void {
    if (this.record !== this.saved) state.set(systemKey('clock'), encode(recordCodec, this.record))
    this.saved = this.record
  }

  private adjustLead(time: number): void {
    const { behind, wentBackFrom, hiddenMs, leadMs: oldLeadMs } = this.record
    const gapMs = this.batch.steady - time
    if (this.isStoppedAt(time)) {
      // A faulty primary can have a batch decided long after it proposed it, but only a lookahead of them. Any
      // beyond those was proposed after the steady time had got here, so the clocks have really gone back.
      this.record =
        behind < LOOKAHEAD_BATCHES
          ? { ...this.record, behind: behind + 1 }
          : { ...this.record, behind: 0, leadMs: gapMs, wentBackFrom: this.batch.steady - oldLeadMs }
    } else if (wentBackFrom !== undefined && time >= wentBackFrom - CLOCK_SLACK_MS) {
      // It was the earlier date that was wrong. Keeping the lead would make every timer fall due.
      const leadMs = gapMs > CLOCK_SLACK_MS ? Math.min(gapMs, oldLeadMs) : 0
      const rest = { behind: 0, wentBackFrom: undefined, hiddenMs: Math.min(hiddenMs, leadMs) }
      this.record = { ...this.record, ...rest, leadMs }
    } else if (behind > 0) this.record = { ...this.record, behind: 0 }
  }

  private show(): void {
    this.batch.now = this.batch.steady - this.record.hiddenMs
  }
}

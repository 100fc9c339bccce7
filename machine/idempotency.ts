/** Removes the answers kept for idempotency keys once they have expired. Bodies already take those as absent. */
import { NO_BYTES } from '../codec/index.js'
import { ANSWERS, expiryOf, LIMITS } from '../partitions/index.js'
import type { WritableState } from '../state/index.js'
import { DueList } from './due-list.js'

/** A repeat that was stamped in time may still be waiting its turn, and groups' clocks differ. */
const GRACE_MS = 3_600_000
/** The drains that happen anyway usually suffice. When those fall this far behind, every batch drains. */
const LAG_MS = 60_000
const ROWS_PER_DRAIN = 4096

export class ExpiredAnswers {
  private readonly expiries: DueList
  /** Nothing expires before this. Threads may add to the list at any time, so it is taken from there only at a drain. */
  private earliest: number | undefined

  constructor(
    private readonly state: WritableState,
    private readonly remove: (stored: string) => void,
  ) {
    this.expiries = new DueList(state, 'expiry')
    this.earliest = this.expiries.earliest
  }

  /** From when the machine must drain for this, by the time that bodies see. */
  get deadline(): number {
    return (this.earliest ?? Infinity) + GRACE_MS + LAG_MS
  }

  /** A command of this time may write an answer. */
  expect(now: number): void {
    this.earliest = Math.min(this.earliest ?? Infinity, now + LIMITS.idempotencyMs)
  }

  /** The answer under this key is about to be written. */
  beforeWrite(key: string, row: Uint8Array | undefined): void {
    const [old, next] = [this.state.get(ANSWERS + key), row].map((each) => each && expiryOf(each))
    if (old !== undefined) this.expiries.remove(old, key)
    if (next !== undefined) this.expiries.put(next, key, NO_BYTES)
  }

  onDrained(now: number): void {
    for (let count = 0; count < ROWS_PER_DRAIN; count++) {
      const expired = this.expiries.take(now - GRACE_MS)
      if (!expired) break
      this.remove(ANSWERS + expired.name)
    }
    this.expiries.refresh()
    this.earliest = this.expiries.earliest
  }
}

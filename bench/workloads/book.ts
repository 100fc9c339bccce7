import { indexOf, stampOf } from '../record.js'

/**
 * What each key may hold, at a constant cost per call. Writes to a key that overlap form a round, and
 * may land in any order. Once one of them is answered, no write of an earlier round may be seen again.
 */
export class Book {
  private stamps = 0
  private readonly unanswered: Uint32Array
  private readonly roundStart: Uint32Array
  private readonly lowest: Uint32Array
  private readonly highest: Uint32Array

  constructor(
    rows: number,
    private readonly recordBytes: number,
  ) {
    this.unanswered = new Uint32Array(rows)
    this.roundStart = new Uint32Array(rows)
    this.lowest = new Uint32Array(rows)
    this.highest = new Uint32Array(rows)
  }

  newStamp(): number {
    return ++this.stamps
  }

  noteSent(row: number, stamp: number): void {
    if (this.unanswered[row]!++ === 0) this.roundStart[row] = stamp
    this.highest[row] = stamp
  }

  /** Never called for a write that failed, since that may still land. */
  noteAnswered(row: number): void {
    this.unanswered[row]!--
    this.lowest[row] = this.roundStart[row]!
  }

  /** The oldest stamp that a read sent now may see. */
  floorOf(row: number): number {
    return this.lowest[row]!
  }

  isRecordOf(index: number, value: unknown): value is Uint8Array {
    return value instanceof Uint8Array && value.length === this.recordBytes && indexOf(value) === index
  }

  allows(row: number, index: number, floor: number, value: unknown): boolean {
    return this.isRecordOf(index, value) && stampOf(value) >= floor && stampOf(value) <= this.highest[row]!
  }
}

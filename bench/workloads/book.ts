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
    slots: number,
    private readonly recordBytes: number,
  ) {
    this.unanswered = new Uint32Array(slots)
    this.roundStart = new Uint32Array(slots)
    this.lowest = new Uint32Array(slots)
    this.highest = new Uint32Array(slots)
  }

  newStamp(): number {
    return ++this.stamps
  }

  noteSent(slot: number, stamp: number): void {
    if (this.unanswered[slot]!++ === 0) this.roundStart[slot] = stamp
    this.highest[slot] = stamp
  }

  /** Never called for a write that failed, since that may still land. */
  noteAnswered(slot: number): void {
    this.unanswered[slot]!--
    this.lowest[slot] = this.roundStart[slot]!
  }

  /** The oldest stamp that a read sent now may see. */
  floorOf(slot: number): number {
    return this.lowest[slot]!
  }

  isRecordOf(index: number, value: unknown): value is Uint8Array {
    return value instanceof Uint8Array && value.length === this.recordBytes && indexOf(value) === index
  }

  allows(slot: number, index: number, floor: number, value: unknown): boolean {
    return this.isRecordOf(index, value) && stampOf(value) >= floor && stampOf(value) <= this.highest[slot]!
  }
}

import { drawFor, type Found, type Hold, isOverfull } from './hold.js'
import { rankOf, SpanBlock } from './span-block.js'

/** Fewer holds than this are quicker to look through than to sort. */
const SMALLEST_BLOCK = 32
const GROWTH = 4

/** The size of the largest block that has an edge at this slot and fits in `room`, or 1 for a lone hold. */
function sizeAt(edge: number, room: number): number {
  let size = 1
  for (let next = SMALLEST_BLOCK; next <= room && edge % next === 0; next *= GROWTH) size = next
  return size
}

const always = (): boolean => true

/**
 * Holds in order of age, searched by age and overlap together. Any run of ages is covered by O(log N) aligned blocks,
 * each of which need only know about overlap. So whatever the spans, a search takes O(log² N) steps, and at most
 * O(log N) for each hold that it gives. A block is sorted when first searched, which comes to O(log² N) for each hold added.
 */
export class SpanLog<Owner> {
  /** A removed hold leaves its slot empty, so that blocks stay in place. */
  private slots: (Hold<Owner> | undefined)[] = []
  private orders: number[] = []
  private size = 0
  /** By their middle slot, which no two share. */
  private readonly blocks = new Map<number, SpanBlock>()

  get isEmpty(): boolean {
    return this.size === 0
  }

  /** It must be newer than all the others. */
  add(hold: Hold<Owner>): void {
    this.slots.push(hold)
    this.orders.push(hold.order)
    this.size++
  }

  remove(hold: Hold<Owner>): void {
    const slot = rankOf(this.orders, hold.order, false)
    this.slots[slot] = undefined
    if (2 * --this.size < this.slots.length) return this.compact()
    for (let size = SMALLEST_BLOCK; size <= this.slots.length; size *= GROWTH)
      this.blocks.get(slot - (slot % size) + size / 2)?.remove(slot % size)
  }

  /** The newest hold that overlaps the span, or `best` if that is newer. */
  newest(from: string, end: string, best: Hold<Owner> | undefined): Hold<Owner> | undefined {
    let low = best ? rankOf(this.orders, best.order, true) : 0
    for (let high = this.slots.length; low < high;) {
      const size = sizeAt(high, high - low)
      const first = high - size
      if (size === 1 && this.overlaps(first, from, end)) return this.slots[first]
      if (size === 1 || !this.block(first, size).some(from, end, always)) high = first
      // It is in this block. If not in the rest, which smaller blocks cover, it is the first.
      else [best, low] = [this.slots[first], first + 1]
    }
    return best
  }

  /** Adds to `found` the owners of the holds that overlap the span and are newer than `order`. */
  collect(from: string, end: string, order: number, found: Found<Owner>): void {
    const { slots } = this
    let low = rankOf(this.orders, order, true)
    const take = (offset: number): boolean => {
      found.owners.push(slots[low + offset]!.owner)
      return isOverfull(found)
    }
    while (low < slots.length && !isOverfull(found)) {
      const size = sizeAt(low, slots.length - low)
      if (size > 1) this.block(low, size).some(from, end, take)
      else if (this.overlaps(low, from, end)) take(0)
      low += size
    }
  }

  /** One of the holds that overlap `waiting` and are older than `order`. Each is as likely as any other. */
  pick(waiting: Hold<Owner>, order: number): Hold<Owner> | undefined {
    let high = rankOf(this.orders, order, false)
    let total = 0
    for (let low = 0, size: number; low < high; low += size) {
      size = sizeAt(low, high - low)
      total += this.count(low, size, waiting)
    }
    if (total <= 0) return undefined
    // The total falls between one pick for a hold and the next, so each draw is fresh.
    let skip = Math.floor((drawFor(waiting, total) / 2 ** 31 + 0.5) * total)
    let low = 0
    while (low < high) {
      const size = sizeAt(low, high - low)
      const count = this.count(low, size, waiting)
      if (skip < count) high = low + size - 1
      else [skip, low] = [skip - count, low + size]
    }
    return this.slots[low]
  }

  private overlaps(slot: number, from: string, end: string): boolean {
    const hold = this.slots[slot]
    return hold !== undefined && hold.from < end && hold.end > from
  }

  private count(first: number, size: number, { from, end }: Hold<Owner>): number {
    return size === 1 ? Number(this.overlaps(first, from, end)) : this.block(first, size).count(from, end)
  }

  private block(first: number, size: number): SpanBlock {
    const middle = first + size / 2
    let block = this.blocks.get(middle)
    if (!block) this.blocks.set(middle, (block = new SpanBlock(this.slots.slice(first, first + size))))
    return block
  }

  private compact(): void {
    const holds = this.slots.filter((hold) => hold !== undefined)
    this.slots = holds
    this.orders = holds.map(({ order }) => order)
    if (this.blocks.size > 0) this.blocks.clear()
  }
}

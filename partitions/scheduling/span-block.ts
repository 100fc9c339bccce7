import { compareText } from '../../base/index.js'

interface Span {
  readonly from: string
  readonly end: string
}

/** How many of the sorted values are below `bound`, or with `orEqual` at most `bound`. */
export function rankOf<T extends string | number>(sorted: readonly T[], bound: T, orEqual: boolean): number {
  let low = 0
  for (let high = sorted.length; low < high;) {
    const middle = (low + high) >>> 1
    if (orEqual ? sorted[middle]! <= bound : sorted[middle]! < bound) low = middle + 1
    else high = middle
  }
  return low
}

/** One bound of each span, sorted. Spans are named by their offset in the block. */
class Bounds {
  readonly sorted: string[]
  readonly offsets: number[] = []
  readonly places: Int32Array
  /** A Fenwick tree that counts the places whose spans have gone. */
  private readonly gone: Int32Array

  constructor(bounds: readonly (string | undefined)[]) {
    bounds.forEach((bound, offset) => bound !== undefined && this.offsets.push(offset))
    this.offsets.sort((a, b) => compareText(bounds[a]!, bounds[b]!))
    this.sorted = this.offsets.map((offset) => bounds[offset]!)
    this.places = new Int32Array(bounds.length)
    this.offsets.forEach((offset, place) => (this.places[offset] = place))
    this.gone = new Int32Array(this.sorted.length + 1)
  }

  remove(offset: number): void {
    for (let at = this.places[offset]! + 1; at < this.gone.length; at += at & -at) this.gone[at]!++
  }

  countBelow(bound: string, orEqual: boolean): number {
    let count = rankOf(this.sorted, bound, orEqual)
    for (let at = count; at > 0; at -= at & -at) count -= this.gone[at]!
    return count
  }
}

/** Spans that can be removed but not added to, searched by overlap alone. Their number is a power of two. */
export class SpanBlock {
  private readonly starts: Bounds
  private readonly ends: Bounds
  /** A binary tree over `starts`, rooted at 1: the last place in `ends` of any span beneath each node, or -1. */
  private readonly reach: Int32Array

  constructor(spans: readonly (Span | undefined)[]) {
    this.starts = new Bounds(spans.map((span) => span?.from))
    this.ends = new Bounds(spans.map((span) => span?.end))
    this.reach = new Int32Array(2 * spans.length).fill(-1)
    this.starts.offsets.forEach(
      (offset, place) => (this.reach[spans.length + place] = this.ends.places[offset]!),
    )
    for (let node = spans.length - 1; node > 0; node--) this.refresh(node)
  }

  remove(offset: number): void {
    this.starts.remove(offset)
    this.ends.remove(offset)
    const leaf = this.reach.length / 2 + this.starts.places[offset]!
    this.reach[leaf] = -1
    for (let node = leaf >> 1; node > 0; node >>= 1) this.refresh(node)
  }

  /** How many overlap. It relies on no span being reversed, so that one that ends too early starts early enough. */
  count(from: string, end: string): number {
    return this.starts.countBelow(end, false) - this.ends.countBelow(from, true)
  }

  /** Gives `stops` the offsets of the spans that overlap, until it returns true. Says whether it did. */
  some(from: string, end: string, stops: (offset: number) => boolean): boolean {
    const started = rankOf(this.starts.sorted, end, false)
    if (started === 0) return false
    return this.walk(1, this.reach.length / 2, started, rankOf(this.ends.sorted, from, true), stops)
  }

  private walk(
    node: number,
    width: number,
    started: number,
    ended: number,
    stops: (offset: number) => boolean,
  ): boolean {
    const place = node * width - this.reach.length / 2
    if (place >= started || this.reach[node]! < ended) return false
    if (width === 1) return stops(this.starts.offsets[place]!)
    return (
      this.walk(2 * node, width / 2, started, ended, stops) ||
      this.walk(2 * node + 1, width / 2, started, ended, stops)
    )
  }

  private refresh(node: number): void {
    this.reach[node] = Math.max(this.reach[2 * node]!, this.reach[2 * node + 1]!)
  }
}

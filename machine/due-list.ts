import type { WritableState } from '../state/index.js'
import { type Family, systemKey } from './keys.js'

/** Things that fall due, in the order that they do. They lie in the state and not in memory, so there may be millions. */
export class DueList {
  /** Nothing is due before this. It is exact after `refresh`, until something is removed. */
  earliest: number | undefined
  private readonly start: string
  private readonly end: string
  /** No key of the list is below this. Scans start here, so as not to step over all that has lately been removed. */
  private floor: string

  constructor(
    private readonly state: WritableState,
    private readonly family: Family,
  ) {
    this.floor = this.start = systemKey(family)
    this.end = `${this.start}\xff`
    this.refresh()
  }

  put(atMs: number, name: string, value: Uint8Array): void {
    const key = systemKey(this.family, atMs) + name
    this.state.set(key, value)
    if (key < this.floor) this.floor = key
    this.earliest = Math.min(this.earliest ?? Infinity, atMs)
  }

  remove(atMs: number, name: string): void {
    this.state.set(systemKey(this.family, atMs) + name, undefined)
  }

  /** Removes and gives the first thing, if it is due. */
  take(now: number): { name: string; value: Uint8Array } | undefined {
    if (now < (this.earliest ?? Infinity)) return undefined
    const first = this.refresh()
    if (!first || now < this.earliest!) return undefined
    const [key, value] = first
    this.state.set(key, undefined)
    return { name: key.slice(systemKey(this.family, 0).length), value: Buffer.from(value) }
  }

  refresh(): readonly [string, Uint8Array] | undefined {
    if (this.floor === this.end) return undefined
    const [first] = this.state.scan(this.floor, this.end)
    this.floor = first?.[0] ?? this.end
    this.earliest = first && parseInt(first[0].slice(this.start.length), 16)
    return first
  }
}

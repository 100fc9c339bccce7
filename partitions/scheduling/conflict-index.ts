import { assert } from '../../codec/index.js'
import { type Claim, endOf } from '../routing/claims.js'
import { Hold, SpanTree } from './span-tree.js'

interface Member<T> {
  readonly item: T
  readonly order: number
  /** Its other holds are linked from this one. */
  newest: Hold<Member<T>> | undefined
}

/** The holds of one kind: all reads, or all writes. */
class Holds<Owner> {
  /** The newest hold on each single key. Older ones are linked from it. */
  private readonly keys = new Map<string, Hold<Owner>>()
  private readonly ranges = new SpanTree<Owner>()
  /** The holds on single keys again, in order. Built only once a range is looked up. */
  private sortedKeys: SpanTree<Owner> | undefined

  add(hold: Hold<Owner>): void {
    if (!hold.single) return this.ranges.add(hold)
    hold.older = this.keys.get(hold.from)
    if (hold.older) hold.older.newer = hold
    this.keys.set(hold.from, hold)
    this.sortedKeys?.add(hold)
  }

  remove(hold: Hold<Owner>): void {
    if (!hold.single) return this.ranges.remove(hold)
    const { older, newer } = hold
    if (older) older.newer = newer
    if (newer) newer.older = older
    else if (older) this.keys.set(hold.from, older)
    else this.keys.delete(hold.from)
    if (this.keys.size === 0) this.sortedKeys = undefined
    this.sortedKeys?.remove(hold)
  }

  newestOnKey(key: string, end: string): Hold<Owner> | undefined {
    return this.ranges.newest(key, end, this.keys.get(key))
  }

  newestInSpan(from: string, end: string): Hold<Owner> | undefined {
    return this.sorted().newest(from, end, this.ranges.newest(from, end, undefined))
  }

  collectOnKey(key: string, end: string, order: number, found: Owner[]): void {
    for (let hold = this.keys.get(key); hold && hold.order > order; hold = hold.older) found.push(hold.owner)
    this.ranges.collect(key, end, order, found)
  }

  collectInSpan(from: string, end: string, order: number, found: Owner[]): void {
    this.sorted().collect(from, end, order, found)
    this.ranges.collect(from, end, order, found)
  }

  private sorted(): SpanTree<Owner> {
    if (this.sortedKeys) return this.sortedKeys
    const tree = new SpanTree<Owner>()
    for (const newest of this.keys.values()) {
      for (let hold: Hold<Owner> | undefined = newest; hold; hold = hold.older) tree.add(hold)
    }
    return (this.sortedKeys = tree)
  }
}

/**
 * Finds the earlier items that an item must follow. A single key costs a hash lookup, and a range a
 * tree search for each conflict found.
 *
 * Answers depend only on the items present and the order they were added in, so an index rebuilt from
 * a checkpoint agrees with one that has been running.
 */
export class ConflictIndex<T> {
  private readonly members = new Map<T, Member<T>>()
  private readonly reads = new Holds<Member<T>>()
  private readonly writes = new Holds<Member<T>>()
  private lastOrder = 0

  get size(): number {
    return this.members.size
  }

  /** Adds the item, and returns what {@link conflicts} did just before. */
  add(item: T, claims: readonly Claim[]): T[] {
    const conflicts = this.conflicts(claims)
    this.insert(item, claims)
    return conflicts
  }

  /** Adds the item without looking for conflicts. */
  insert(item: T, claims: readonly Claim[]): void {
    assert(!this.members.has(item), 'an item is indexed once')
    const member: Member<T> = { item, order: ++this.lastOrder, newest: undefined }
    this.members.set(item, member)
    for (const claim of claims) {
      member.newest = new Hold(member, claim, ++this.lastOrder, member.newest)
      this.holdsOf(member.newest).add(member.newest)
    }
  }

  /**
   * The latest items that conflict directly, oldest first and without repeats. For a read, that is the
   * last writer. For a write, the readers since as well. The rest follow transitively, even if a reader
   * is taken out early.
   */
  conflicts(claims: readonly Claim[]): T[] {
    if (this.members.size === 0) return []
    const found: Member<T>[] = []
    for (const claim of claims) {
      if (claim.to === undefined) this.findOnKey(claim, found)
      else this.findInRange(claim, found)
    }
    if (found.length > 1) found.sort((a, b) => a.order - b.order)
    const items: T[] = []
    for (let i = 0; i < found.length; i++)
      if (i === 0 || found[i] !== found[i - 1]) items.push(found[i]!.item)
    return items
  }

  /** Any item may go at any time. */
  remove(item: T): void {
    const member = this.members.get(item)
    if (!member) return
    this.members.delete(item)
    for (let hold = member.newest; hold; hold = hold.sibling) this.holdsOf(hold).remove(hold)
  }

  private holdsOf(hold: Hold<Member<T>>): Holds<Member<T>> {
    return hold.write ? this.writes : this.reads
  }

  private findOnKey(claim: Claim, found: Member<T>[]): void {
    const end = endOf(claim)
    const writer = this.writes.newestOnKey(claim.from, end)
    if (claim.write) this.reads.collectOnKey(claim.from, end, writer?.order ?? 0, found)
    if (writer) found.push(writer.owner)
  }

  /** The newest writer in a span hides all older ones beneath it, which leaves the two sides to search. */
  private findInRange(claim: Claim, found: Member<T>[]): void {
    const spans: [string, string][] = [[claim.from, endOf(claim)]]
    for (let span = spans.pop(); span; span = spans.pop()) {
      let [from, end] = span
      if (from >= end) continue
      const writer = this.writes.newestInSpan(from, end)
      if (writer && writer.from > from) spans.push([from, (from = writer.from)])
      if (writer && writer.end < end) {
        spans.push([writer.end, end])
        end = writer.end
      }
      if (claim.write) this.reads.collectInSpan(from, end, writer?.order ?? 0, found)
      if (writer) found.push(writer.owner)
    }
  }
}

import { appended, NONE } from '../../base/index.js'
import { type Claim, endOf } from '../routing/claims.js'
import { justAfter } from '../routing/keys.js'
import { type Found, Hold, isOverfull } from './hold.js'
import { KeyTree } from './key-tree.js'
import { SpanLog } from './span-log.js'

/** An item's place in an index. */
export interface Indexed<T> {
  readonly item: T
  readonly order: number
  /** Its other holds are linked from this one. */
  newest: Hold<Indexed<T>> | undefined
  /** While it waits: one of the earlier items that it waits for, and the hold of its own that conflicts with that. */
  awaited: { readonly earlier: Indexed<T>; readonly hold: Hold<Indexed<T>> } | undefined
  /** The items that have this one as `awaited`. */
  waiters: Set<Indexed<T>> | undefined
}

export interface Conflicts<T> {
  /** Oldest first, and without repeats. */
  readonly items: readonly T[]
  /** How many they are, or more if they were found many times over. */
  readonly cost: number
}

const NO_CONFLICTS: Conflicts<never> = { items: NONE, cost: 0 }
/** How many holds each claim of a search may find at no cost, since one item may conflict with it on every key. */
const FREE_HOLDS = 2

/** The holds of one kind: all reads, or all writes. */
class Holds<Owner> {
  /** The newest hold on each single key. Older ones are linked from it. */
  private readonly keys = new Map<string, Hold<Owner>>()
  private readonly ranges = new SpanLog<Owner>()
  /** The holds on single keys again, in order. Built only once a range is looked up. */
  private sortedKeys: KeyTree<Owner> | undefined
  /** And by age, since the tree cannot pick fairly among its older holds. Built only once an item waits. */
  private loggedKeys: SpanLog<Owner> | undefined

  add(hold: Hold<Owner>): void {
    if (!hold.single) return this.ranges.add(hold)
    hold.older = this.keys.get(hold.from)
    if (hold.older) hold.older.newer = hold
    this.keys.set(hold.from, hold)
    this.sortedKeys?.add(hold)
    this.loggedKeys?.add(hold)
  }

  remove(hold: Hold<Owner>): void {
    if (!hold.single) return this.ranges.remove(hold)
    const { older, newer } = hold
    if (older) older.newer = newer
    if (newer) newer.older = older
    else if (older) this.keys.set(hold.from, older)
    else this.keys.delete(hold.from)
    // Its links are cleared, since a dead hold in V8's old generation would keep younger ones alive.
    hold.older = hold.newer = undefined
    if (this.keys.size === 0) this.sortedKeys = this.loggedKeys = undefined
    this.sortedKeys?.remove(hold)
    this.loggedKeys?.remove(hold)
  }

  newestOnKey(key: string): Hold<Owner> | undefined {
    const hold = this.keys.get(key)
    return this.ranges.isEmpty ? hold : this.ranges.newest(key, justAfter(key), hold)
  }

  newestInSpan(from: string, end: string): Hold<Owner> | undefined {
    return this.sorted().newest(from, end, this.ranges.newest(from, end, undefined))
  }

  collectOnKey(key: string, order: number, found: Found<Owner>): void {
    for (let hold = this.keys.get(key); hold && hold.order > order && !isOverfull(found); hold = hold.older)
      found.owners.push(hold.owner)
    if (!this.ranges.isEmpty) this.ranges.collect(key, justAfter(key), order, found)
  }

  collectInSpan(from: string, end: string, order: number, found: Found<Owner>): void {
    this.sorted().collect(from, end, order, found)
    this.ranges.collect(from, end, order, found)
  }

  pick(waiting: Hold<Owner>, order: number): Hold<Owner> | undefined {
    const range = this.ranges.pick(waiting, order)
    if (range || (waiting.single && !this.keys.has(waiting.from))) return range
    return this.logged().pick(waiting, order)
  }

  private sorted(): KeyTree<Owner> {
    if (this.sortedKeys) return this.sortedKeys
    const tree = new KeyTree<Owner>()
    for (const hold of this.singles()) tree.add(hold)
    return (this.sortedKeys = tree)
  }

  private logged(): SpanLog<Owner> {
    if (this.loggedKeys) return this.loggedKeys
    const log = new SpanLog<Owner>()
    for (const hold of this.singles().sort((a, b) => a.order - b.order)) log.add(hold)
    return (this.loggedKeys = log)
  }

  private singles(): Hold<Owner>[] {
    const holds: Hold<Owner>[] = []
    for (const newest of this.keys.values()) {
      for (let hold: Hold<Owner> | undefined = newest; hold; hold = hold.older) holds.push(hold)
    }
    return holds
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
  size = 0
  private readonly reads = new Holds<Indexed<T>>()
  private readonly writes = new Holds<Indexed<T>>()
  private lastOrder = 0
  /** Empty between calls. */
  private readonly found: Found<Indexed<T>> = { owners: [], most: 0 }

  /** `seed` changes no answer. If the claims' author cannot foresee it, they cannot unbalance a tree or steer a wait. */
  insert(item: T, claims: readonly Claim[], seed = ''): Indexed<T> {
    const member: Indexed<T> = {
      item,
      order: ++this.lastOrder,
      newest: undefined,
      awaited: undefined,
      waiters: undefined,
    }
    this.size++
    for (const claim of claims) {
      member.newest = new Hold(member, claim, ++this.lastOrder, member.newest, seed)
      this.holdsOf(member.newest).add(member.newest)
    }
    return member
  }

  /**
   * The latest items that conflict directly. For a read, that is the last writer. For a write, the readers since
   * as well. The rest follow transitively, even if a reader is taken out early.
   *
   * It gives up, with no answer, as soon as the cost is known to be over `allowance`.
   */
  search(claims: readonly Claim[], allowance: number): Conflicts<T> | undefined {
    if (this.size === 0) return NO_CONFLICTS
    const { found } = this
    const { owners } = found
    const free = FREE_HOLDS * claims.length
    found.most = allowance + free
    for (const claim of claims) {
      if (isOverfull(found)) break
      if (claim.to === undefined) this.findOnKey(claim, found)
      else this.findInRange(claim, found)
    }
    if (owners.length === 0) return NO_CONFLICTS
    const items = isOverfull(found) ? NONE : itemsOf(owners)
    const cost = Math.max(items.length, owners.length - free)
    // Setting the length to zero would give up the array's room.
    while (owners.length > 0) owners.pop()
    return cost > allowance ? undefined : { items, cost }
  }

  /**
   * Has an item wait until no earlier item that conflicts with it is left, however many there are. It watches one of
   * them, picked as if at random, and another when that goes. So of N, in any order, it watches about log N.
   */
  wait(member: Indexed<T>): void {
    this.watchNext(member, member.newest)
  }

  /** Any item may go at any time, but only once. Gives the items whose wait this ends, in no set order. */
  remove(member: Indexed<T>): readonly T[] {
    this.size--
    for (let hold = member.newest; hold; hold = hold.sibling) this.holdsOf(hold).remove(hold)
    member.awaited?.earlier.waiters!.delete(member)
    let freed: T[] | undefined
    for (const waiter of member.waiters ?? NONE) {
      this.watchNext(waiter, waiter.awaited!.hold)
      if (!waiter.awaited) freed = appended(freed, waiter.item)
    }
    member.newest = member.awaited = member.waiters = undefined
    return freed ?? NONE
  }

  /** No item can come before one that is in, so a hold that has nothing to wait for is never looked at again. */
  private watchNext(member: Indexed<T>, first: Hold<Indexed<T>> | undefined): void {
    member.awaited = undefined
    for (let hold = first; hold; hold = hold.sibling) {
      const writer = this.writes.pick(hold, member.order)
      const earlier = (writer ?? (hold.write ? this.reads.pick(hold, member.order) : undefined))?.owner
      if (!earlier) continue
      member.awaited = { earlier, hold }
      ;(earlier.waiters ??= new Set()).add(member)
      return
    }
  }

  private holdsOf(hold: Hold<Indexed<T>>): Holds<Indexed<T>> {
    return hold.write ? this.writes : this.reads
  }

  private findOnKey(claim: Claim, found: Found<Indexed<T>>): void {
    const writer = this.writes.newestOnKey(claim.from)
    if (claim.write) this.reads.collectOnKey(claim.from, writer?.order ?? 0, found)
    if (writer) found.owners.push(writer.owner)
  }

  /** The newest writer in a span hides all older ones beneath it, which leaves the two sides to search. */
  private findInRange(claim: Claim, found: Found<Indexed<T>>): void {
    const spans: [string, string][] = [[claim.from, endOf(claim)]]
    for (let span = spans.pop(); span && !isOverfull(found); span = spans.pop()) {
      let [from, end] = span
      if (from >= end) continue
      const writer = this.writes.newestInSpan(from, end)
      if (writer && writer.from > from) spans.push([from, (from = writer.from)])
      if (writer && writer.end < end) {
        spans.push([writer.end, end])
        end = writer.end
      }
      if (claim.write) this.reads.collectInSpan(from, end, writer?.order ?? 0, found)
      if (writer) found.owners.push(writer.owner)
    }
  }
}

function itemsOf<T>(members: Indexed<T>[]): T[] {
  if (members.length > 1) sortByOrder(members)
  let items: T[] | undefined
  for (let i = 0; i < members.length; i++)
    if (i === 0 || members[i] !== members[i - 1]) items = appended(items, members[i]!.item)
  return items!
}

/** The engine's sort is costly to start, and a few items are the rule. */
function sortByOrder<T>(members: Indexed<T>[]): void {
  if (members.length > 8) return void members.sort((a, b) => a.order - b.order)
  for (let next = 1; next < members.length; next++) {
    const member = members[next]!
    let at = next
    for (; at > 0 && members[at - 1]!.order > member.order; at--) members[at] = members[at - 1]!
    members[at] = member
  }
}

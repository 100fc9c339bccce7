import { type SortedMap, sortedMap } from '../../base/index.js'
import type { PublicKey } from '../../crypto/index.js'

interface Holder<Item> {
  readonly key: PublicKey
  readonly items: SortedMap<{ readonly item: Item; readonly amount: number }>
  amount: number
  rank: string | undefined
}

const RANK_DIGITS = 14

/**
 * What each client key holds of something that is limited. Items have names that are unique and sort oldest first.
 * Every answer depends only on what is held, and not on the order in which it came, so a restored replica agrees.
 */
export class Shares<Item> {
  total = 0
  private readonly holders = new Map<PublicKey, Holder<Item>>()
  /** Largest first, and of equals the one with the oldest item. It is brought up to date only when it is read. */
  private readonly ranking = sortedMap<Holder<Item>>()
  private readonly unranked = new Set<Holder<Item>>()

  heldBy(key: PublicKey): number {
    return this.holders.get(key)?.amount ?? 0
  }

  /** An equal part of `limit` for this key and each other that holds anything. */
  shareOf(key: PublicKey, limit: number): number {
    return Math.max(1, Math.floor(limit / (this.holders.size + (this.holders.has(key) ? 0 : 1))))
  }

  itemsOf(key: PublicKey): Item[] {
    return (this.holders.get(key)?.items.valuesArray() ?? []).map(({ item }) => item)
  }

  oldestOf(key: PublicKey): Item {
    const { items } = this.holders.get(key)!
    return items.get(items.minKey()!)!.item
  }

  /** The key that holds most. */
  largest(except?: PublicKey): PublicKey | undefined {
    for (const holder of this.unranked) {
      const shortfall = (Number.MAX_SAFE_INTEGER - holder.amount).toString(16).padStart(RANK_DIGITS, '0')
      this.ranking.set((holder.rank = shortfall + holder.items.minKey()!), holder)
    }
    this.unranked.clear()
    for (const { key } of this.ranking.values()) if (key !== except) return key
    return undefined
  }

  /** Adds an item, or changes how much it counts for. With an amount of 0 it is removed. */
  set(key: PublicKey, name: string, item: Item, amount: number): void {
    const holder = this.holders.get(key) ?? { key, items: sortedMap(), amount: 0, rank: undefined }
    const change = amount - (holder.items.get(name)?.amount ?? 0)
    if (change === 0) return
    if (amount > 0) holder.items.set(name, { item, amount })
    else holder.items.delete(name)
    holder.amount += change
    this.total += change
    if (holder.rank !== undefined) this.ranking.delete(holder.rank)
    holder.rank = undefined
    if (holder.amount > 0) {
      this.holders.set(key, holder)
      this.unranked.add(holder)
    } else {
      this.holders.delete(key)
      this.unranked.delete(holder)
    }
  }
}

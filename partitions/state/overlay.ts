/** The writes since one checkpoint. Writing is a `Map` write; keys are put in order only for scans. */
import sortedBtree from 'sorted-btree'
import { FIRST_DATA_KEY, isDataKey } from './lanes.js'

// Node gives a CommonJS module's whole exports as its default, and bundlers give the class itself.
const BTree = (sortedBtree.default as typeof sortedBtree.default | undefined) ?? (sortedBtree as never)

/** The fewest keys outside its own range that a scan puts in order, for the scans that follow. */
const INDEX_STEP_KEYS = 2048

class KeyIndex {
  /** Keys that are not in the tree yet. */
  unsorted: string[] = []
  private readonly tree = new BTree<string, undefined>(undefined, (a, b) => (a < b ? -1 : a > b ? 1 : 0))

  first(from: string, inclusive: boolean, to: string): string | undefined {
    if (this.unsorted.length > 0) this.sort(from, to)
    const key = inclusive && this.tree.has(from) ? from : this.tree.nextHigherKey(from)
    return key !== undefined && key < to ? key : undefined
  }

  /** A narrow scan after many writes must not stall to sort them all. */
  private sort(from: string, to: string): void {
    const step = Math.max(INDEX_STEP_KEYS, this.unsorted.length / 8)
    this.unsorted = this.unsorted.filter((key, index) => {
      if (index >= step && (key < from || key >= to)) return true
      this.tree.set(key, undefined)
      return false
    })
  }
}

export class Overlay {
  /** `null` marks a deletion. */
  readonly values = new Map<string, Uint8Array | null>()
  // Apart, so that a replica scanning its own records never pays to sort the application's.
  private readonly system = new KeyIndex()
  private readonly data = new KeyIndex()

  set(key: string, value: Uint8Array | null): void {
    const { size } = this.values
    if (this.values.set(key, value).size > size) (isDataKey(key) ? this.data : this.system).unsorted.push(key)
  }

  /** The first key written or deleted after `from`, or at it, and before `to`. */
  first(from: string, inclusive: boolean, to: string): string | undefined {
    const key = from < FIRST_DATA_KEY ? this.system.first(from, inclusive, to) : undefined
    return key ?? (to > FIRST_DATA_KEY ? this.data.first(from, inclusive, to) : undefined)
  }
}

import sortedBtree from 'sorted-btree'
import type { Store } from '../base/index.js'

type Tree = sortedBtree.default<string, Uint8Array>
// The package is CommonJS, and loaders differ on whether they unwrap its default export.
const BTree = sortedBtree.default ?? (sortedBtree as unknown as typeof sortedBtree.default)

/** A store that lasts as long as the process, for `storage: memory`. */
export class MemoryStore implements Store {
  private readonly entries: Tree = new BTree(undefined, (a, b) => (a < b ? -1 : a > b ? 1 : 0))

  constructor(readonly location = 'memory') {}

  get(key: string): Uint8Array | undefined {
    return this.entries.get(key)
  }

  keys(from: string, to: string, limit: number): string[] {
    const found: string[] = []
    for (const key of this.entries.keys(from)) {
      if (key >= to || found.length >= limit) break
      found.push(key)
    }
    return found
  }

  put(key: string, value: Uint8Array): void {
    // A small view would keep the whole of a larger buffer alive.
    this.entries.set(key, value.buffer.byteLength > 2 * value.length ? new Uint8Array(value) : value)
  }

  remove(key: string): void {
    this.entries.delete(key)
  }

  sync(done: () => void): void {
    setImmediate(done)
  }
}

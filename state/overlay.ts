/** The writes since one checkpoint. Writing is a `Map` write; keys are put in order only for scans. */
import sortedBtree from 'sorted-btree'
import { FIRST_DATA_KEY, isDataKey } from './lanes.js'
import type { Kept, Spill } from './spill.js'

// Node gives a CommonJS module's whole exports as its default, and bundlers give the class itself.
const BTree = (sortedBtree.default as typeof sortedBtree.default | undefined) ?? (sortedBtree as never)

/** The fewest keys outside its own range that a scan puts in order, for the scans that follow. */
const INDEX_STEP_KEYS = 2048

class KeyIndex {
  /** Keys that are not in the tree yet. */
  unsorted: string[] = []
  private readonly tree = new BTree<string, undefined>(undefined, (a, b) => (a < b ? -1 : a > b ? 1 : 0))

  first(from: string, to: string): string | undefined {
    if (this.unsorted.length > 0) this.sort(from, to)
    const key = this.tree.getPairOrNextHigher(from)?.[0]
    return key !== undefined && key < to ? key : undefined
  }

  last(from: string, to: string): string | undefined {
    if (this.unsorted.length > 0) this.sort(from, to)
    const key = this.tree.nextLowerKey(to)
    return key !== undefined && key >= from ? key : undefined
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

const CHUNK_BYTES = { first: 1024, most: 64 * 1024 } as const
/** Chunks stay in memory, since a checkpoint reads them out of order. So when that is short, only tiny values go in. */
const MAX_PACKED_BYTES = { usual: 4096, whenFull: 256 } as const
const LENGTH_BYTES = 2

export class Overlay {
  /**
   * A number is the place of a small value among the chunks. As objects of their own, such values would
   * each burden the garbage collector, and keep alive a whole slab of Node's buffer pool.
   */
  private readonly values = new Map<string, number | Kept | null>()
  /** The chunks that are full, and the one that comes after them. */
  private readonly chunks: Buffer[] = []
  private chunk: Buffer | undefined
  /** The keys whose values are too large for a chunk. */
  private readonly large = new Set<string>()
  private filled = 0
  // Keys are sorted only when scanned. With two indexes, a scan of system keys never sorts the application's.
  private readonly system = new KeyIndex()
  private readonly data = new KeyIndex()

  constructor(private readonly spill: Spill) {}

  get size(): number {
    return this.values.size
  }

  keys(): Iterable<string> {
    return this.values.keys()
  }

  /** `null` marks a deletion. */
  get(key: string): Uint8Array | null | undefined {
    const value = this.values.get(key)
    if (typeof value !== 'number') return value && this.spill.read(value)
    const chunk = this.chunks[Math.floor(value / CHUNK_BYTES.most)] ?? this.chunk!
    const at = (value % CHUNK_BYTES.most) + LENGTH_BYTES
    return chunk.subarray(at, at + chunk.readUInt16BE(at - LENGTH_BYTES))
  }

  set(key: string, value: Uint8Array | null): void {
    const { size } = this.values
    if (this.large.size > 0 && this.large.delete(key)) this.spill.release(this.values.get(key) as Kept)
    if (value && value.length > MAX_PACKED_BYTES[this.spill.isFull ? 'whenFull' : 'usual']) {
      this.values.set(key, this.spill.keep(value))
      this.large.add(key)
    } else this.values.set(key, value && this.pack(value))
    if (this.values.size > size) (isDataKey(key) ? this.data : this.system).unsorted.push(key)
  }

  /** Call once nothing will read it again. */
  release(): void {
    for (const key of this.large) this.spill.release(this.values.get(key) as Kept)
    for (const chunk of this.chunks) this.spill.release(chunk)
  }

  private pack(value: Uint8Array): number {
    const { chunks } = this
    const size = LENGTH_BYTES + value.length
    let { chunk } = this
    if (!chunk || this.filled + size > chunk.length) {
      if (chunk) chunks.push(this.spill.hold(chunk))
      const next = Math.max(size, CHUNK_BYTES.first, 2 * (chunk?.length ?? 0))
      chunk = this.chunk = Buffer.allocUnsafeSlow(Math.min(next, CHUNK_BYTES.most))
      this.filled = 0
    }
    const at = this.filled
    chunk.set(value, chunk.writeUInt16BE(value.length, at))
    this.filled += size
    return chunks.length * CHUNK_BYTES.most + at
  }

  /** The first key written or deleted from `from` up to but excluding `to`. */
  first(from: string, to: string): string | undefined {
    const key = from < FIRST_DATA_KEY ? this.system.first(from, to) : undefined
    return key ?? (to > FIRST_DATA_KEY ? this.data.first(from, to) : undefined)
  }

  last(from: string, to: string): string | undefined {
    const key = to > FIRST_DATA_KEY ? this.data.last(from, to) : undefined
    return key ?? (from < FIRST_DATA_KEY ? this.system.last(from, to) : undefined)
  }
}

/**
 * Nodes and pieces of values on disk, behind a bounded cache.
 *
 * A record is stored as it is, under `n<lane>:<id as 12 hexadecimal digits>`. Rising ids keep writes
 * sequential. It needs no checksum, because whatever refers to it holds its digest.
 */
import type { Store } from '../base/index.js'
import { asBuffer, copyBytes, Slab } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import { StateDamagedError } from './damage.js'
import { EMPTY_LANES, LANE_COUNT, laneName } from './lanes.js'
import { ID_BYTES, idAt, type Load, namesDigest } from './node.js'

/** What the runtime spends on a held buffer beyond its bytes. */
const ENTRY_OVERHEAD_BYTES = 200
/** Writes wait in memory for a slow disk. At this limit background work and downloads wait too. */
const UNSYNCED_BYTES = 16 * 1024 * 1024

export const recordKey = (lane: number, id: number): string =>
  `n${lane}:${id.toString(16).padStart(2 * ID_BYTES, '0')}`
export const idOfKey = (key: string): number => parseInt(key.slice(-2 * ID_BYTES), 16)

/** One number for a record, distinct across lanes. */
export const recordNumber = (lane: number, id: number): number => id * LANE_COUNT + lane

/**
 * Approximates least-recently-used with two generations, so that most hits are one lookup. It is read on the
 * stack of a command's body, which may overflow at any call and is survived. A library's linked list can be
 * left broken by that, where these two maps can at worst lose an entry.
 */
class Cache {
  private young = new Map<number, Buffer>()
  private old = new Map<number, Buffer>()
  private youngBytes = 0
  private oldBytes = 0

  constructor(private readonly limitBytes: number) {}

  get bytes(): number {
    return this.youngBytes + this.oldBytes
  }

  get(number: number): Buffer | undefined {
    const recent = this.young.get(number)
    if (recent) return recent
    const record = this.old.get(number)
    if (record) this.set(number, record)
    return record
  }

  set(number: number, record: Buffer): void {
    this.delete(number)
    const cost = record.length + ENTRY_OVERHEAD_BYTES
    if (cost > this.limitBytes / 2) return
    if (this.youngBytes + cost > this.limitBytes / 2) this.age()
    // A view would keep alive all that lies around it.
    this.young.set(number, record.length < record.buffer.byteLength ? asBuffer(copyBytes(record)) : record)
    this.youngBytes += cost
  }

  delete(number: number): void {
    this.youngBytes -= evict(this.young, number)
    this.oldBytes -= evict(this.old, number)
  }

  clear(): void {
    this.age()
    this.age()
  }

  private age(): void {
    this.old = this.young
    this.oldBytes = this.youngBytes
    this.young = new Map()
    this.youngBytes = 0
  }
}

function evict(generation: Map<number, Buffer>, number: number): number {
  const record = generation.get(number)
  if (!record) return 0
  generation.delete(number)
  return record.length + ENTRY_OVERHEAD_BYTES
}

export class RecordStore {
  writtenBytes = 0
  /** Set by any load that meets damage. Until a transfer has mended it, no subtree is taken on trust. */
  damaged = false
  /** By lane. The cache is keyed by id alone, so it serves one line of checkpoints at a time. */
  readonly cached: readonly Load[]
  /** By lane. For long walks, which would push out what commands need. */
  readonly uncached: readonly Load[]
  readonly cache: Cache
  /** For nodes on their way to the disk. */
  readonly slab = new Slab()
  private unsyncedBytes = 0
  /** Present while a sync is under way. */
  private waiting: (() => void)[] | undefined

  constructor(
    readonly disk: Store,
    cacheBytes: number,
  ) {
    this.cache = new Cache(cacheBytes)
    this.uncached = EMPTY_LANES.map((_, lane) => (holder, at) => this.load(lane, holder, at))
    this.cached = EMPTY_LANES.map((_, lane) => (holder, at) => {
      const number = recordNumber(lane, idAt(holder, at))
      let record = this.cache.get(number)
      if (!record) this.cache.set(number, (record = this.load(lane, holder, at)))
      return record
    })
  }

  /** The record that a reference names, if it is on disk and intact. */
  find(lane: number, holder: Buffer, at: number): Buffer | undefined {
    const record = this.disk.get(recordKey(lane, idAt(holder, at)))
    return record && namesDigest(holder, at, digestOf(record)) ? asBuffer(record) : undefined
  }

  put(lane: number, id: number, record: Uint8Array): void {
    this.putUnder(recordKey(lane, id), record)
  }

  putUnder(key: string, record: Uint8Array): void {
    this.disk.put(key, record)
    this.writtenBytes += record.length
    this.count(record.length)
  }

  remove(key: string): void {
    this.disk.remove(key)
    this.count(0)
  }

  get congested(): boolean {
    return this.unsyncedBytes >= UNSYNCED_BYTES
  }

  /** Runs `action` now, or once the disk has caught up. */
  whenReady(action: () => void): void {
    if (this.congested && this.waiting) this.waiting.push(action)
    else action()
  }

  /** Syncs well before the limit, so that a disk that keeps up is never waited for. */
  private count(bytes: number): void {
    this.unsyncedBytes += bytes + ENTRY_OVERHEAD_BYTES
    if (!this.waiting && this.unsyncedBytes >= UNSYNCED_BYTES / 4) this.sync()
  }

  private sync(): void {
    const bytes = this.unsyncedBytes
    const waiting = (this.waiting = [] as (() => void)[])
    this.disk.sync(() => {
      this.unsyncedBytes -= bytes
      this.waiting = undefined
      if (this.congested) this.sync()
      for (const action of waiting) this.whenReady(action)
    })
  }

  private load(lane: number, holder: Buffer, at: number): Buffer {
    const record = this.find(lane, holder, at)
    if (record) return record
    this.damaged = true
    const key = recordKey(lane, idAt(holder, at))
    const problem = this.disk.get(key) ? 'does not match its digest' : 'is missing'
    throw new StateDamagedError(this.disk.location, laneName(lane), `record ${key} ${problem}`)
  }
}

/** A set of record ids. Neighbours share a word, and a tree's ids come in runs. */
export class IdSet {
  private static readonly WORD_BITS = 30
  private readonly words = new Map<number, number>()

  add(id: number): void {
    const word = Math.floor(id / IdSet.WORD_BITS)
    this.words.set(word, (this.words.get(word) ?? 0) | (1 << (id % IdSet.WORD_BITS)))
  }

  has(id: number): boolean {
    return ((this.words.get(Math.floor(id / IdSet.WORD_BITS)) ?? 0) & (1 << (id % IdSet.WORD_BITS))) !== 0
  }
}

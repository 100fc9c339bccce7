/**
 * Merges one checkpoint's writes into a lane's tree, copying only the paths that change.
 *
 * The new root depends on the old tree and the new contents alone: keys are taken in order, and a
 * write that changes nothing leaves no trace. Changed neighbours are pooled and cut afresh into even
 * nodes. A pool too small for a node of its own takes in the next sibling, so deletions leave no
 * trail of nearly empty nodes.
 */
import { asBuffer, copyBytes } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import { type Job, KEY_WORK, type Meter, RECORD_WORK } from './background.js'
import { isEmptyRoot, makeRoot, nextIdOf } from './lanes.js'
import {
  childFor,
  compareKey,
  countOf,
  EMPTY_LEAF,
  endOf,
  EntryRun,
  hasPieces,
  ID_BYTES,
  idAt,
  keyAt,
  levelOf,
  namesDigest,
  NODE_CAPACITY,
  payloadAt,
  PIECE_BYTES,
  REFERENCE_BYTES,
  referencesOf,
  search,
  VALUE_LENGTH_BYTES,
} from './node.js'
import { recordNumber, type RecordStore } from './records.js'

/** A key and value up to this size stay in the leaf, where two such entries fit. */
const INLINE_BYTES = 2000
const UNDERFULL_BYTES = NODE_CAPACITY / 4
const EARLY_BYTES = 48

/** The writes to one lane. */
export interface Changes {
  /** In order, each once. */
  readonly keys: readonly string[]
  /** `null` deletes. */
  readonly values: { get(key: string): Uint8Array | null | undefined }
}

export class LaneMerge {
  /** The ids of the records that the new tree no longer holds. */
  readonly replaced: number[] = []
  /** How many of the keys have been merged. */
  keysDone = 0
  private readonly runs: EntryRun[] = []
  private readonly reference = Buffer.alloc(REFERENCE_BYTES)
  private nextId = 0
  /** By level, for the nodes in its run. Those that no command reads stay out of the cache. */
  private readonly wereCached: boolean[] = []

  constructor(
    private readonly records: RecordStore,
    private readonly lane: number,
    private readonly changes: Changes,
    private readonly meter: Meter,
  ) {}

  /** Gives the new root. */
  *into(root: Buffer): Job<Buffer> {
    this.nextId = nextIdOf(root)
    const top = isEmptyRoot(root) ? EMPTY_LEAF : this.load(root, 0)
    if (!(yield* this.merge(top, 0, this.changes.keys.length))) return root
    if (!isEmptyRoot(root)) this.replaced.push(idAt(root, 0))

    let level = levelOf(top)
    if (this.run(level).count === 0) return makeRoot(undefined, this.nextId)
    while (level === 0 || this.run(level).count > 1) yield* this.flush(level++)

    // One entry is left. It names the root, unless that is a branch with a single child.
    let holder = this.run(level).toNode(level, 0, 1, this.records.slab)
    for (;;) {
      const at = payloadAt(holder, 0)
      const node = this.load(holder, at)
      if (levelOf(node) === 0 || countOf(node) > 1) return makeRoot(holder.subarray(at), this.nextId)
      this.replaced.push(idAt(holder, at))
      holder = node
    }
  }

  /** If keys `low` to `high` change the node, adds its new entries to its level's run and gives true. */
  private merge(node: Buffer, low: number, high: number): Job<boolean> {
    return levelOf(node) === 0 ? this.mergeLeaf(node, low, high) : this.mergeBranch(node, low, high)
  }

  private *mergeBranch(branch: Buffer, low: number, high: number): Job<boolean> {
    const level = levelOf(branch)
    const count = countOf(branch)
    const run = this.run(level)
    const below = this.run(level - 1)
    let copied = 0
    for (let index = 0; index < count; index++) {
      if (below.count === 0) {
        if (low === high) break
        index = childFor(branch, this.changes.keys[low]!)
      }
      const at = payloadAt(branch, index)
      const end = index + 1 < count ? this.firstKeyFrom(branch, index + 1, low, high) : high
      let changed = end > low && (yield* this.merge(this.load(branch, at), low, end))
      low = end
      if (!changed && below.count > 0 && below.size() < UNDERFULL_BYTES) {
        const sibling = this.load(branch, at)
        below.copy(sibling, 0, countOf(sibling))
        changed = true
      }
      if (changed) {
        this.replaced.push(idAt(branch, at))
        run.copy(branch, copied, index)
        copied = index + 1
      } else yield* this.flush(level - 1)
    }
    if (copied === 0) return false
    yield* this.flush(level - 1)
    run.copy(branch, copied, count)
    return true
  }

  private *mergeLeaf(leaf: Buffer, low: number, high: number): Job<boolean> {
    const run = this.run(0)
    let copied = 0
    let changed = false
    for (let next = low; next < high; next++) {
      const key = this.changes.keys[next]!
      const value = this.changes.values.get(key)
      if (this.meter.due(6 * KEY_WORK + (value?.length ?? 0))) yield
      const found = search(leaf, key, copied)
      const oldPieces = found >= 0 && hasPieces(leaf, found) ? referencesOf(leaf, found) : undefined
      const inPieces = !!value && value.length > REFERENCE_BYTES && key.length + value.length > INLINE_BYTES
      const payload = inPieces ? yield* this.writePieces(value, leaf, oldPieces ?? []) : value
      if (found < 0 && !payload) continue
      if (found >= 0 && payload && inPieces === !!oldPieces && hasPayload(leaf, found, payload)) continue

      if (oldPieces && !inPieces) for (const at of oldPieces) this.replaced.push(idAt(leaf, at))
      run.copy(leaf, copied, found < 0 ? ~found : found)
      copied = found < 0 ? ~found : found + 1
      if (payload) run.add(key, inPieces, payload)
      changed = true
    }
    if (changed) run.copy(leaf, copied, countOf(leaf))
    this.keysDone = high
    return changed
  }

  /** Gives a large value's payload. A piece equal to the one it replaces keeps its record. */
  private *writePieces(value: Uint8Array, leaf: Buffer, oldPieces: readonly number[]): Job<Buffer> {
    const count = Math.ceil(value.length / PIECE_BYTES)
    const payload = Buffer.allocUnsafe(VALUE_LENGTH_BYTES + count * REFERENCE_BYTES)
    payload.writeUInt32BE(value.length)
    for (let index = 0; index < count; index++) {
      const piece = value.subarray(index * PIECE_BYTES, (index + 1) * PIECE_BYTES)
      const digest = digestOf(piece)
      const old = oldPieces[index]
      const kept = old !== undefined && namesDigest(leaf, old, digest)
      if (old !== undefined && !kept) this.replaced.push(idAt(leaf, old))
      payload.set(
        kept ? leaf.subarray(old, old + REFERENCE_BYTES) : this.write(asBuffer(copyBytes(piece)), digest),
        VALUE_LENGTH_BYTES + index * REFERENCE_BYTES,
      )
      if (this.meter.due(piece.length)) yield
    }
    for (const old of oldPieces.slice(count)) this.replaced.push(idAt(leaf, old))
    return payload
  }

  /** Cuts a level's run into nodes of about equal size, and lists them in the run above. */
  private *flush(level: number): Job {
    const run = this.run(level)
    // Two children to a branch, whatever their size, so that each level is shorter than the one below.
    const least = level === 0 ? 1 : 2
    for (let from = 0, to: number; from < run.count; from = to) {
      const left = run.size(from)
      const share = left / Math.ceil(left / NODE_CAPACITY)
      to = Math.min(from + least, run.count)
      while (to < run.count && run.size(from, to) < share && run.size(from, to + 1) <= NODE_CAPACITY) to++
      const node = run.toNode(level, from, to, this.records.slab)
      if (this.wereCached[level]) this.records.cache.set(recordNumber(this.lane, this.nextId), node)
      this.run(level + 1).add(keyAt(node, 0), leadsToPieces(node), this.write(node, digestOf(node)))
      if (this.meter.due()) yield
    }
    run.clear()
    this.wereCached[level] = false
  }

  /** Gives a reference that holds until the next call. */
  private write(record: Buffer, digest: Uint8Array): Buffer {
    const id = this.nextId++
    this.records.put(this.lane, id, record)
    this.meter.add(RECORD_WORK + record.length)
    this.reference.writeUIntBE(id, 0, ID_BYTES)
    this.reference.set(digest, ID_BYTES)
    return this.reference
  }

  private load(holder: Buffer, at: number): Buffer {
    const cached = this.records.cache.get(recordNumber(this.lane, idAt(holder, at)))
    const node = cached ?? this.records.uncached[this.lane]!(holder, at)
    if (cached) this.wereCached[levelOf(node)] = true
    this.meter.add(RECORD_WORK + node.length)
    return node
  }

  /** The first of keys `low` to `high` that is not before the branch's entry. */
  private firstKeyFrom(branch: Buffer, index: number, low: number, high: number): number {
    while (low < high) {
      const middle = (low + high) >>> 1
      if (compareKey(this.changes.keys[middle]!, branch, index) < 0) low = middle + 1
      else high = middle
    }
    return low
  }

  private run(level: number): EntryRun {
    return (this.runs[level] ??= new EntryRun())
  }
}

function hasPayload(leaf: Buffer, index: number, payload: Uint8Array): boolean {
  const at = payloadAt(leaf, index)
  if (endOf(leaf, index) - at !== payload.length) return false
  // Most new values differ early, and a call into the runtime pays only for the rest.
  const early = Math.min(payload.length, EARLY_BYTES)
  for (let i = 0; i < early; i++) if (leaf[at + i] !== payload[i]) return false
  return early === payload.length || leaf.compare(payload, 0, payload.length, at, at + payload.length) === 0
}

function leadsToPieces(node: Buffer): boolean {
  for (let index = countOf(node) - 1; index >= 0; index--) if (hasPieces(node, index)) return true
  return false
}

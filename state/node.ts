/**
 * The nodes of a lane's Merkle B+tree. They are read and merged as bytes, and never parsed into objects.
 *
 *     node       level:u8  count:u16  offset:u16 × (count + 1)  entry × count
 *     entry      keyLength:u16  key  tag:u8  payload          (it ends at the next offset)
 *     reference  id:u48  SHA-256 of the record
 *
 * Integers are big-endian, and entries are in key order. A leaf has level 0.
 *
 *     in a leaf    tag 0: the payload is the value.
 *                  tag 1: length:u32, then a reference to each piece of the value, a record of its own.
 *     in a branch  The key is the child's first key, and the payload is a reference to the child.
 *                  The tag is 1 if any of the child's is, so leaves without pieces need not be searched.
 *
 * These bytes are what replicas certify. Changing them, or a size below, changes the protocol.
 */
import { assert } from '../base/index.js'
import type { Slab } from '../codec/index.js'
import { DIGEST_BYTES } from '../crypto/index.js'

/** What fits in one LMDB page. Only keys of over 1,400 bytes can make a node larger. */
export const NODE_BYTES = 4080
/** Large values are cut up so that every record fits in a message with room to spare. */
export const PIECE_BYTES = 512 * 1024
export const ID_BYTES = 6
export const REFERENCE_BYTES = ID_BYTES + DIGEST_BYTES
export const VALUE_LENGTH_BYTES = 4

const OFFSETS_AT = 3
const OFFSET_BYTES = 2
export const NODE_CAPACITY = NODE_BYTES - OFFSETS_AT - OFFSET_BYTES

export const EMPTY_LEAF: Buffer = Buffer.from([0, 0, 0, 0, OFFSETS_AT + OFFSET_BYTES])

/** Gives the verified record that the reference at `holder[at]` names. */
export type Load = (holder: Buffer, at: number) => Buffer

const u16 = (bytes: Buffer, at: number): number => (bytes[at]! << 8) | bytes[at + 1]!

function putU16(bytes: Buffer, at: number, value: number): void {
  bytes[at] = value >>> 8
  bytes[at + 1] = value
}

export const levelOf = (node: Buffer): number => node[0]!
export const countOf = (node: Buffer): number => u16(node, 1)
const startOf = (node: Buffer, index: number): number => u16(node, OFFSETS_AT + OFFSET_BYTES * index)
export const endOf = (node: Buffer, index: number): number => startOf(node, index + 1)

export function payloadAt(node: Buffer, index: number): number {
  const start = startOf(node, index)
  return start + 3 + u16(node, start)
}

export const hasPieces = (node: Buffer, index: number): boolean => node[payloadAt(node, index) - 1] === 1

export function keyAt(node: Buffer, index: number): string {
  return node.toString('latin1', startOf(node, index) + 2, payloadAt(node, index) - 1)
}

export function idAt(holder: Buffer, at: number): number {
  return u16(holder, at) * 2 ** 32 + u16(holder, at + 2) * 2 ** 16 + u16(holder, at + 4)
}

export function namesDigest(holder: Buffer, at: number, digest: Uint8Array): boolean {
  for (let i = 0; i < DIGEST_BYTES; i++) if (holder[at + ID_BYTES + i] !== digest[i]) return false
  return true
}

/** Where an entry's references start: one in a branch, and one per piece in a leaf. */
export function referencesOf(node: Buffer, index: number): number[] {
  const payload = payloadAt(node, index)
  if (levelOf(node) > 0) return [payload]
  const places: number[] = []
  if (!hasPieces(node, index)) return places
  for (let at = payload + VALUE_LENGTH_BYTES; at < endOf(node, index); at += REFERENCE_BYTES) places.push(at)
  return places
}

/** Negative when `key` comes before the entry's key, and zero when they are equal. */
export function compareKey(key: string, node: Buffer, index: number): number {
  const start = startOf(node, index)
  const length = u16(node, start)
  const shared = Math.min(length, key.length)
  for (let i = 0; i < shared; i++) {
    const difference = key.charCodeAt(i) - node[start + 2 + i]!
    if (difference !== 0) return difference
  }
  return key.length - length
}

/** The index of `key`, or the complement (`~`) of the index it would take. */
export function search(node: Buffer, key: string, low = 0): number {
  let high = countOf(node)
  while (low < high) {
    const middle = (low + high) >>> 1
    const order = compareKey(key, node, middle)
    if (order === 0) return middle
    if (order < 0) high = middle
    else low = middle + 1
  }
  return ~low
}

/** The only child of a branch that can hold `key`. */
export function childFor(branch: Buffer, key: string): number {
  const index = search(branch, key)
  return index >= 0 ? index : Math.max(0, ~index - 1)
}

/** Whether the functions above stay within these bytes. Certified nodes need no such check. */
export function isWellFormed(node: Buffer): boolean {
  const count = countOf(node)
  const first = OFFSETS_AT + OFFSET_BYTES * (count + 1)
  if (count === 0 || first > node.length) return false
  if (startOf(node, 0) !== first || startOf(node, count) !== node.length) return false
  for (let index = 0; index < count; index++) {
    const size = endOf(node, index) - payloadAt(node, index)
    if (size < 0) return false
    if (levelOf(node) > 0) {
      if (size !== REFERENCE_BYTES) return false
    } else if (hasPieces(node, index) && size % REFERENCE_BYTES !== VALUE_LENGTH_BYTES) return false
  }
  return true
}

/** Consecutive entries of one level, gathered until they are cut into nodes. */
export class EntryRun {
  private bytes = Buffer.allocUnsafe(1024)
  private length = 0
  private starts: number[] = []

  get count(): number {
    return this.starts.length
  }

  /** The room that entries `from` to `to` take in a node. */
  size(from = 0, to = this.count): number {
    return this.startOf(to) - this.startOf(from) + OFFSET_BYTES * (to - from)
  }

  copy(node: Buffer, from: number, to: number): void {
    if (from >= to) return
    const start = startOf(node, from)
    const end = startOf(node, to)
    const at = this.reserve(end - start)
    for (let index = from; index < to; index++) this.starts.push(at + startOf(node, index) - start)
    node.copy(this.bytes, at, start, end)
  }

  add(key: string, pieces: boolean, payload: Uint8Array): void {
    let at = this.reserve(3 + key.length + payload.length)
    const { bytes } = this
    this.starts.push(at)
    putU16(bytes, at, key.length)
    at += 2
    let bits = 0
    for (let i = 0; i < key.length; i++) bits |= bytes[at++] = key.charCodeAt(i)
    assert(bits < 256, 'a key has one byte per character')
    bytes[at++] = pieces ? 1 : 0
    bytes.set(payload, at)
  }

  toNode(level: number, from: number, to: number, slab: Slab): Buffer {
    const first = OFFSETS_AT + OFFSET_BYTES * (to - from + 1)
    const start = this.startOf(from)
    const node = slab.take(first + this.startOf(to) - start)
    node[0] = level
    putU16(node, 1, to - from)
    for (let index = from; index <= to; index++) {
      putU16(node, OFFSETS_AT + OFFSET_BYTES * (index - from), first + this.startOf(index) - start)
    }
    this.bytes.copy(node, first, start, this.startOf(to))
    return node
  }

  clear(): void {
    this.length = 0
    this.starts = []
  }

  private startOf(index: number): number {
    return index < this.starts.length ? this.starts[index]! : this.length
  }

  private reserve(more: number): number {
    const at = this.length
    this.length += more
    if (this.length > this.bytes.length) {
      const larger = Buffer.allocUnsafe(2 * this.length)
      this.bytes.copy(larger, 0, 0, at)
      this.bytes = larger
    }
    return at
  }
}

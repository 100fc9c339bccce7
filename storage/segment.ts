/**
 * The bytes of one file of the journal.
 *
 *     segment  title  commit*  filling          (each starts a block of 4,096 bytes)
 *     title    salt  serial                     (of the first commit)
 *     commit   header  list  value*             (the header takes one sector of 512 bytes)
 *     header   salt  serial  listBytes  valueBytes
 *     list     (key  length?)*                  (no length removes the key)
 *     filling  the salt, over and over
 *
 * Title, header and list are sealed records, and the first two are padded with zeros. Values carry their
 * own checksums. The salt is random, so no value can pass for a header or for filling.
 *
 * A header is written only over filling that is already on the disk, and so is the rest of its commit
 * unless that was synced first. A disk writes a sector whole or not at all. So a crash can only leave
 * sectors of filling in the last commit, and anything else that is wrong is damage.
 */
import { binary, equalBytes, fixed, list, optional, struct, uint } from '../codec/index.js'
import { openRecord, sealRecord } from '../crypto/index.js'
import type { Changes } from './medium.js'

export const SECTOR_BYTES = 512
/** No commit shares a block with another, so that a torn write cannot spoil what was synced before. */
export const BLOCK_BYTES = 4096
export const SALT_BYTES = 16

const salted = { salt: fixed(SALT_BYTES), serial: uint }
const titleCodec = struct(salted)
const headerCodec = struct({ ...salted, listBytes: uint, valueBytes: uint })
const listCodec = list(struct({ key: binary(SECTOR_BYTES), length: optional(uint) }), Number.MAX_SAFE_INTEGER)

/** One change. `at` counts from the start of its commit. */
export interface Placed {
  readonly key: string
  readonly at: number
  readonly length: number | undefined
}

export interface Contents {
  readonly firstSerial: number
  readonly commits: readonly { readonly at: number; readonly changes: readonly Placed[] }[]
}

const inBlocks = (bytes: number): number => Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES

export const fillingOf = (salt: Uint8Array, bytes: number): Buffer => Buffer.alloc(bytes, salt)

export function titleOf(salt: Uint8Array, serial: number): Buffer {
  return Buffer.concat([sealRecord(titleCodec, { salt, serial })], BLOCK_BYTES)
}

export function commitOf(salt: Uint8Array, serial: number, changes: Changes): [Buffer, Placed[]] {
  const items = [...changes].map(([key, value]) => ({ key, length: value?.length }))
  const listed = sealRecord(listCodec, items)
  const valueBytes = items.reduce((sum, { length = 0 }) => sum + length, 0)
  const header = sealRecord(headerCodec, { salt, serial, listBytes: listed.length, valueBytes })
  const valuesAt = SECTOR_BYTES + listed.length
  const commit = Buffer.allocUnsafe(inBlocks(valuesAt + valueBytes))
  commit.fill(0, 0, SECTOR_BYTES).fill(0, valuesAt + valueBytes)
  commit.set(header)
  commit.set(listed, SECTOR_BYTES)
  const placed = place(items, valuesAt)
  for (const { key, at, length } of placed) if (length) commit.set(changes.get(key)!, at)
  return [commit, placed]
}

/** The whole commits in a segment, or else what is wrong with it. */
export function readSegment(file: Buffer): Contents | string {
  const title = openRecord(titleCodec, recordAt(file, 0))
  if (!title) return 'its title is garbled'
  const filling = fillingOf(title.salt, SECTOR_BYTES)
  const lead = filling.readInt32LE(0)
  const isFilling = (at: number): boolean =>
    file.readInt32LE(at) === lead && filling.equals(file.subarray(at, at + SECTOR_BYTES))
  const headerAt = (at: number): ReturnType<typeof headerCodec.read> | undefined => {
    const header = openRecord(headerCodec, recordAt(file, at))
    return header && equalBytes(header.salt, title.salt) ? header : undefined
  }

  const commits: Contents['commits'][number][] = []
  let at = BLOCK_BYTES
  for (;;) {
    if (at + BLOCK_BYTES > file.length) return 'it is cut short'
    if (isFilling(at)) break
    const header = headerAt(at)
    if (header?.serial !== title.serial + commits.length) return `the header at byte ${at} is garbled`
    const valuesAt: number = SECTOR_BYTES + header.listBytes
    const end = at + valuesAt + header.valueBytes
    if (inBlocks(end) > file.length) return 'it is cut short'
    let sector = at + SECTOR_BYTES
    while (sector < end && !isFilling(sector)) sector += SECTOR_BYTES
    if (sector < end) break
    const items = openRecord(listCodec, file.subarray(at + SECTOR_BYTES, at + valuesAt))
    if (!items) return `the list of keys after byte ${at} is garbled`
    commits.push({ at, changes: place(items, valuesAt) })
    at = inBlocks(end)
  }
  // A commit is begun only when the one before is synced. So a header past this point means a lost write, and
  // not a commit torn by a crash.
  for (let later = at + BLOCK_BYTES; later < file.length; later += BLOCK_BYTES) {
    if (headerAt(later)) return `the disk has lost a write at byte ${at}`
  }
  return { firstSerial: title.serial, commits }
}

function place(items: readonly Omit<Placed, 'at'>[], valuesAt: number): Placed[] {
  let next = valuesAt
  return items.map(({ key, length }) => {
    const at = next
    next += length ?? 0
    return { key, at, length }
  })
}

/** The sealed record that starts a sector. */
function recordAt(file: Buffer, at: number): Buffer {
  const sector = file.subarray(at, at + SECTOR_BYTES)
  return sector.length < SECTOR_BYTES ? sector : sector.subarray(0, sector.readUInt32BE(0))
}

/**
 * LMDB trusts its file: it maps it into memory and follows whatever it finds, so a garbled or short
 * file kills the process with a signal. This reads the file's structure with ordinary reads first.
 * The offsets are those of LMDB's data format 2 on a 64-bit little-endian machine.
 */
import { closeSync, existsSync, fstatSync, fsyncSync, openSync, readSync } from 'node:fs'
import { damaged } from './errors.js'

export const PAGE_BYTES = 4096

const MAGIC = 0xbeefc0de
const DATA_FORMAT = 2
const PAGE = { number: 0, flags: 18, lower: 20, upper: 22, body: 24 }
const META = { magic: 24, format: 28, pageBytes: 48, roots: [88, 136], lastPage: 144, transaction: 152 }
const NODE = { size: 0, flags: 4, keySize: 6, key: 8 }
const [BRANCH, LEAF, PAGE_KINDS] = [0x01, 0x02, 0x0f]
const OVERFLOWS = 0x01
const NO_PAGE = 2n ** 64n - 1n

/** Throws `data-damaged`. Otherwise, whatever a killed process left in the file is now durable. */
export function checkDatabaseFile(file: string): void {
  if (!existsSync(file)) throw damaged(file, 'the file is missing')
  const descriptor = openSync(file, 'r+')
  try {
    const fault = findFault(descriptor)
    if (fault !== undefined) throw damaged(file, fault)
    fsyncSync(descriptor)
  } finally {
    closeSync(descriptor)
  }
}

const numberAt = (page: Buffer, offset: number): number => Number(page.readBigUInt64LE(offset))

function findFault(descriptor: number): string | undefined {
  const pages = Math.floor(fstatSync(descriptor).size / PAGE_BYTES)
  const read = (number: number, page = Buffer.alloc(PAGE_BYTES)): Buffer => {
    readSync(descriptor, page, 0, PAGE_BYTES, number * PAGE_BYTES)
    return page
  }
  if (pages < 2) return 'it is cut short'
  const [first, second] = [read(0), read(1)]
  const lead = numberAt(first, META.transaction) - numberAt(second, META.transaction)
  if (!isMeta(first) || !isMeta(second) || Math.abs(lead) > 1) return 'its header is not that of a database'
  const meta = lead >= 0 ? first : second

  // Free pages at the end may never have been written. A short file is sound if nothing points there.
  const short = numberAt(meta, META.lastPage) >= pages
  const queue = META.roots
    .filter((at) => meta.readBigUInt64LE(at) !== NO_PAGE)
    .map((at) => numberAt(meta, at))
  const page = Buffer.alloc(PAGE_BYTES)
  for (const number of queue) {
    if (number >= pages) return short ? 'it is cut short' : 'a page number is out of range'
    const reach = readNodes(read(number, page), number, queue)
    if (reach === undefined || queue.length > pages) return `page ${number} is garbled`
    if (reach > pages) return short ? 'it is cut short' : `page ${number} is garbled`
  }
  return undefined
}

function isMeta(page: Buffer): boolean {
  return (
    page.readUInt32LE(META.magic) === MAGIC &&
    page.readUInt16LE(META.format) === DATA_FORMAT &&
    page.readUInt32LE(META.pageBytes) === PAGE_BYTES
  )
}

/** Adds a branch's children to `queue`. Returns how many pages a leaf's values need the file to have. */
function readNodes(page: Buffer, number: number, queue: number[]): number | undefined {
  const kind = page.readUInt16LE(PAGE.flags) & PAGE_KINDS
  const [lower, upper] = [page.readUInt16LE(PAGE.lower), page.readUInt16LE(PAGE.upper)]
  if (numberAt(page, PAGE.number) !== number || (kind !== BRANCH && kind !== LEAF)) return undefined
  if (lower % 2 !== 0 || lower > upper || PAGE.body + upper > PAGE_BYTES) return undefined
  let reach = 0
  for (let slot = 0; slot < lower; slot += 2) {
    const node = PAGE.body + page.readUInt16LE(PAGE.body + slot)
    if (node < PAGE.body + upper || node + NODE.key > PAGE_BYTES) return undefined
    const value = node + NODE.key + page.readUInt16LE(node + NODE.keySize)
    if (value > PAGE_BYTES) return undefined
    if (kind === BRANCH) {
      queue.push(page.readUIntLE(node, 6))
      continue
    }
    const [size, flags] = [page.readUInt32LE(node + NODE.size), page.readUInt16LE(node + NODE.flags)]
    if (flags > OVERFLOWS || value + (flags === OVERFLOWS ? 8 : size) > PAGE_BYTES) return undefined
    if (flags !== OVERFLOWS) continue
    reach = Math.max(reach, numberAt(page, value) + Math.ceil((PAGE.body + size) / PAGE_BYTES))
  }
  return reach
}

/**
 * A map for keys that are removed in about the order they were put, as the journal's frames are.
 *
 * LMDB flushes the disk twice for each commit, and a replica waits for three commits in a row before it
 * can answer. Here a small commit overwrites space that the file already has, and takes one flush.
 *
 * Commits go to the newest of a row of files, and the oldest is deleted once all its keys are removed.
 * The name of an empty file, `holds-<first>-<last>-<checksum>`, says which must be there.
 */
import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { type FileHandle, open, rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { toHex } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import { damaged } from './errors.js'
import type { Changes, Medium } from './medium.js'
import {
  BLOCK_BYTES,
  commitOf,
  fillingOf,
  type Placed,
  readSegment,
  SALT_BYTES,
  SECTOR_BYTES,
  titleOf,
} from './segment.js'
import { syncPath, syncPathInBackground } from './sync-path.js'

const SEGMENT_BYTES = 8 * 1024 * 1024
/** Filling is written twice over, so it is laid far ahead only while small commits are using it up. */
const AHEAD_BYTES = { least: 32 * 1024, most: 1024 * 1024 } as const
const SMALL_COMMIT_BYTES = 128 * 1024

const MARKER = /^holds-(\d+)-(\d+)-/
const SEGMENT = /^(\d+)\.segment$/

function markerName(first: number, last: number): string {
  const name = `holds-${first}-${last}`
  return `${name}-${toHex(digestOf(Buffer.from(name))).slice(0, 8)}`
}

/** The segment that is being written. It is never one from an earlier run, whose end may be torn. */
interface Tail {
  readonly handle: FileHandle
  readonly salt: Uint8Array
  /** Where the next commit goes. */
  end: number
  /** From `end` to here, the disk holds filling. That is always a block or more. */
  filled: number
}

interface Place {
  readonly segment: number
  readonly at: number
  readonly length: number
}

export class SegmentLog implements Medium {
  private readonly places = new Map<string, Place>()
  /** How many keys have their value in each segment. */
  private readonly live = new Map<number, number>()
  private first: number
  private last: number
  private serial = 0
  private tail: Tail | undefined
  private aheadBytes: number = AHEAD_BYTES.least

  /** Sets up an empty log, in place of whatever is there. The caller syncs the folder above. */
  static create(folder: string): void {
    fs.rmSync(folder, { recursive: true, force: true })
    fs.mkdirSync(folder)
    fs.writeFileSync(join(folder, markerName(1, 0)), '', { flush: true })
    syncPath(folder)
  }

  /** Throws `data-damaged`. Otherwise, whatever a killed process left is now durable. */
  constructor(readonly location: string) {
    if (!fs.existsSync(location)) throw damaged(location, 'the folder is missing')
    const names = fs.readdirSync(location)
    const [marker = '', ...others] = names.filter((name) => MARKER.test(name))
    const [, first, last] = MARKER.exec(marker) ?? []
    this.first = Number(first)
    this.last = Number(last)
    if (marker !== markerName(this.first, this.last) || others.length > 0) {
      throw damaged(location, 'its file named holds-… is missing or misnamed')
    }
    const segments = names.flatMap((name) => SEGMENT.exec(name)?.[1] ?? []).map(Number)
    // A crash can leave one file beyond the last, but never with a commit in it.
    if (segments.some((segment) => segment > this.last && this.holdsCommits(segment))) {
      throw damaged(join(location, marker), 'it is older than the segments beside it')
    }
    // One buffer serves every segment, since allocating one for each would cost more than reading the file.
    const space = Buffer.allocUnsafe(2 * SEGMENT_BYTES)
    for (let segment = this.first; segment <= this.last; segment++) this.load(segment, space)
    syncPath(location)
    for (const segment of segments) if (segment < this.first) fs.rmSync(this.fileOf(segment))
  }

  get bytes(): number {
    let bytes = 0
    for (let segment = this.first; segment <= this.last; segment++) {
      bytes += fs.statSync(this.fileOf(segment), { throwIfNoEntry: false })?.size ?? 0
    }
    return bytes
  }

  /** The file that holds a key's value. */
  locationOf(key: string): string {
    const place = this.places.get(key)
    return place ? this.fileOf(place.segment) : this.location
  }

  get(key: string): Uint8Array | undefined {
    const place = this.places.get(key)
    if (!place) return undefined
    return readInto(Buffer.allocUnsafe(place.length), this.fileOf(place.segment), place.at)
  }

  keys(from: string, to: string): string[] {
    return [...this.places.keys()].filter((key) => key >= from && key < to).sort()
  }

  commitHere(changes: Changes): boolean {
    const { tail } = this
    if (!tail) return false
    const [commit, placed] = commitOf(tail.salt, this.serial, changes)
    if (!fits(tail, commit)) return false
    writeHere(tail.handle, tail.end, commit)
    fs.fdatasyncSync(tail.handle.fd)
    this.committed(tail, commit, placed)
    return true
  }

  async commitInBackground(changes: Changes): Promise<void> {
    const isFull = !this.tail || this.tail.end >= SEGMENT_BYTES
    // Emptied segments go before a new one is made, so that a replica that stopped on a full disk can make room.
    if (isFull) await this.dropEmptied()
    const tail = isFull ? await this.startSegment() : this.tail!
    const [commit, placed] = commitOf(tail.salt, this.serial, changes)
    if (fits(tail, commit)) await writeDurably(tail.handle, tail.end, commit)
    else await this.extend(tail, commit)
    this.committed(tail, commit, placed)
  }

  async close(): Promise<void> {
    await this.tail?.handle.close()
  }

  /** Past the filling a crash leaves no mark, so the header waits until the rest is on the disk. */
  private async extend(tail: Tail, commit: Buffer): Promise<void> {
    const isSmall = commit.length <= SMALL_COMMIT_BYTES
    const { least, most } = AHEAD_BYTES
    this.aheadBytes = isSmall ? Math.min(2 * this.aheadBytes, most) : Math.max(this.aheadBytes / 2, least)
    const { handle, end, salt } = tail
    await write(handle, end + SECTOR_BYTES, commit.subarray(SECTOR_BYTES))
    await writeDurably(handle, end + commit.length, fillingOf(salt, this.aheadBytes))
    await writeDurably(handle, end, commit.subarray(0, SECTOR_BYTES))
    tail.filled = end + commit.length + this.aheadBytes
  }

  private async startSegment(): Promise<Tail> {
    await this.tail?.handle.close()
    const salt = randomBytes(SALT_BYTES)
    const handle = await open(this.fileOf(this.last + 1), 'w')
    const tail = (this.tail = { handle, salt, end: BLOCK_BYTES, filled: BLOCK_BYTES + AHEAD_BYTES.least })
    await writeDurably(
      handle,
      0,
      Buffer.concat([titleOf(salt, this.serial), fillingOf(salt, AHEAD_BYTES.least)]),
    )
    await syncPathInBackground(this.location)
    await this.hold(this.first, this.last + 1)
    return tail
  }

  /** The last segment stays even so, since the next must be seen to go on from it. */
  private async dropEmptied(): Promise<void> {
    const { first } = this
    let needed = first
    while (needed < this.last && !this.live.get(needed)) this.live.delete(needed++)
    if (needed > first) await this.hold(needed, this.last)
    for (let segment = first; segment < needed; segment++) await rm(this.fileOf(segment))
  }

  private async hold(first: number, last: number): Promise<void> {
    const { location } = this
    await rename(join(location, markerName(this.first, this.last)), join(location, markerName(first, last)))
    await syncPathInBackground(location)
    this.first = first
    this.last = last
  }

  private holdsCommits(segment: number): boolean {
    const contents = readSegment(fs.readFileSync(this.fileOf(segment)))
    return typeof contents !== 'string' && contents.commits.length > 0
  }

  private committed(tail: Tail, commit: Buffer, placed: readonly Placed[]): void {
    this.index(this.last, tail.end, placed)
    tail.end += commit.length
  }

  private load(segment: number, space: Buffer): void {
    const file = this.fileOf(segment)
    if (!fs.existsSync(file)) throw damaged(file, 'the file is missing')
    if (segment === this.last) syncPath(file)
    const { size } = fs.statSync(file)
    const bytes = size <= space.length ? space.subarray(0, size) : Buffer.allocUnsafe(size)
    const contents = readSegment(readInto(bytes, file, 0))
    if (typeof contents === 'string') throw damaged(file, contents)
    if (segment > this.first && contents.firstSerial !== this.serial) {
      throw damaged(this.fileOf(segment - 1), 'the next file does not go on from where it ends')
    }
    this.serial = contents.firstSerial
    for (const { at, changes } of contents.commits) this.index(segment, at, changes)
  }

  private index(segment: number, commitAt: number, changes: readonly Placed[]): void {
    const { places, live } = this
    this.serial++
    for (const { key, at, length } of changes) {
      const old = places.get(key)
      if (old) live.set(old.segment, live.get(old.segment)! - 1)
      if (length === undefined) places.delete(key)
      else {
        places.set(key, { segment, at: commitAt + at, length })
        live.set(segment, (live.get(segment) ?? 0) + 1)
      }
    }
  }

  private fileOf(segment: number): string {
    return join(this.location, `${segment}.segment`)
  }
}

const fits = (tail: Tail, commit: Buffer): boolean => tail.end + commit.length + BLOCK_BYTES <= tail.filled

function readInto(bytes: Buffer, file: string, at: number): Buffer {
  const descriptor = fs.openSync(file, 'r')
  try {
    for (let done = 0; done < bytes.length;) {
      const count = fs.readSync(descriptor, bytes, done, bytes.length - done, at + done)
      if (count === 0) throw damaged(file, 'it is cut short')
      done += count
    }
    return bytes
  } finally {
    fs.closeSync(descriptor)
  }
}

function writeHere({ fd }: FileHandle, at: number, bytes: Buffer): void {
  for (let done = 0; done < bytes.length;)
    done += fs.writeSync(fd, bytes, done, bytes.length - done, at + done)
}

/** Copying a little into the system's cache costs less than handing it to a thread. */
async function write(handle: FileHandle, at: number, bytes: Buffer): Promise<void> {
  if (bytes.length <= SMALL_COMMIT_BYTES) return writeHere(handle, at, bytes)
  for (let done = 0; done < bytes.length;) {
    done += (await handle.write(bytes, done, bytes.length - done, at + done)).bytesWritten
  }
}

async function writeDurably(handle: FileHandle, at: number, bytes: Buffer): Promise<void> {
  await write(handle, at, bytes)
  await handle.datasync()
}

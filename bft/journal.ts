/**
 * What a replica must remember across a crash, written with group commit.
 *
 * Everything appended while one sync runs goes into the next frame. Only one frame is ever unsynced,
 * so a torn last frame is a crash, and any other bad or missing frame is damage. Each frame names the
 * first one still needed, so a crash amid the removal of older ones leaves no doubt.
 */
import { LRUCache } from 'lru-cache'
import type { Store } from '../base/index.js'
import {
  copyBytes,
  equalBytes,
  type Infer,
  list,
  optional,
  struct,
  toBinary,
  uint,
  union,
} from '../codec/index.js'
import { digestCodec, isTornRecord, openRecord, sealRecord } from '../crypto/index.js'
import { BODY_CACHE_BYTES, UNSYNCED_LIMIT } from './limits.js'
import {
  ballotCodec,
  bodyCodec,
  certificateCodec,
  checkpointCodec,
  newViewCodec,
  NULL_BODY,
  NULL_DIGEST,
} from './messages.js'

const recordCodec = union({
  body: { position: uint, digest: digestCodec, body: bodyCodec },
  accepted: { ballot: ballotCodec },
  prepared: { certificate: certificateCodec },
  decided: { certificate: certificateCodec },
  stable: { checkpoint: checkpointCodec },
  view: { view: uint, wish: uint, newView: optional(newViewCodec) },
  'accepted-firmly': { ballot: ballotCodec },
})
export type JournalRecord = Infer<typeof recordCodec>

const frameCodec = struct({ number: uint, first: uint, records: list(recordCodec, Number.MAX_SAFE_INTEGER) })

/** Present while this disk has seen every vote its replica's key has cast. */
const VOTER_KEY = 'voter'
/** Keys that start so are put in order and removed in order, which a store may make use of. */
export const FRAME_PREFIX = 'frame/'
const digits = (value: number): string => value.toString(16).padStart(14, '0')
const epochPrefix = (epoch: number): string => `${FRAME_PREFIX}${digits(epoch)}/`
const allKeys = (store: Store, from: string, to: string): string[] =>
  store.keys(from, to, Number.MAX_SAFE_INTEGER)

/** Declares that this replica's key has never voted. Only an operator can know that. */
export function declareFirstBoot(store: Store): void {
  store.put(VOTER_KEY, Uint8Array.of(1))
}

export const mayVote = (store: Store): boolean => store.get(VOTER_KEY) !== undefined

/** Makes the replica recover before it votes again. */
export function forgetVotes(store: Store): void {
  store.remove(VOTER_KEY)
}

function positionOf(record: JournalRecord): number {
  if (record.kind === 'body') return record.position
  if ('ballot' in record) return record.ballot.position
  return record.kind === 'prepared' || record.kind === 'decided' ? record.certificate.position : 0
}

const READ_AHEAD_BYTES = BODY_CACHE_BYTES / 2

export class Journal {
  /** Why the frames on disk could not be trusted, if so. */
  damage: string | undefined
  /** The highest position that a record on the disk has had. */
  durableUpTo = 0
  private readonly prefix: string
  private first = 0
  private next = 0
  private removedBelow = 0
  private readonly highestIn = new Map<number, number>()
  private readonly bodies = new Map<number, Map<string, number>>()
  /** Bodies by digest. Each is charged for the whole buffer that it keeps alive. */
  private readonly cache = new LRUCache<string, Uint8Array>({
    maxSize: BODY_CACHE_BYTES,
    sizeCalculation: (body) => Math.max(1, body.buffer.byteLength),
  })
  private pending: JournalRecord[] = []
  private pendingBytes = 0
  private waiting: (() => void)[] = []
  private syncing: (() => void)[] | undefined
  private scheduled = false
  private closed = false

  constructor(
    private readonly store: Store,
    epoch: number,
    private readonly defer: (action: () => void) => void,
  ) {
    this.prefix = epochPrefix(epoch)
  }

  get isVoter(): boolean {
    return mayVote(this.store)
  }

  /** Whether so much waits for the sync in progress that no more should be taken on. */
  get isCongested(): boolean {
    if (!this.syncing) return false
    const items = this.pending.length + this.waiting.length + this.syncing.length
    return items >= UNSYNCED_LIMIT.items || this.pendingBytes >= UNSYNCED_LIMIT.bytes
  }

  /** Syncs at once: an idle group writes nothing more, and a crash would undo the recovery. */
  becomeVoter(): void {
    declareFirstBoot(this.store)
    this.store.sync(() => {})
  }

  /** Reads the frames, and returns their records without the bodies. Call it once, first. */
  open(): JournalRecord[] {
    // Frames of a later epoch mean that the record of its start has been lost. This epoch's frames were
    // removed when that one began, so what is left of them cannot be trusted to hold every vote.
    if (this.store.keys(`${this.prefix}~`, `${FRAME_PREFIX}~`, 1).length > 0) forgetVotes(this.store)
    const numbers = allKeys(this.store, this.prefix, `${this.prefix}~`).map((key) =>
      parseInt(key.slice(this.prefix.length), 16),
    )
    let last = numbers.at(-1)
    if (last !== undefined && this.isTorn(last)) last--
    if (last === undefined || last < 0) return []
    this.removedBelow = numbers[0]!
    this.next = last + 1
    this.first = this.read(last)?.first ?? last
    const records: JournalRecord[] = []
    for (let number = this.first; number <= last; number++) {
      const frame = this.read(number)
      if (!frame) return this.discard(number)
      for (const record of frame.records) {
        this.index(record, number)
        if (record.kind !== 'body') records.push(record)
      }
    }
    this.durableUpTo = [...this.highestIn.values()].reduce((a, b) => Math.max(a, b), 0)
    return records
  }

  /** The record reaches the disk with the next sync, whatever prompts that. */
  append(record: JournalRecord): void {
    this.pending.push(record)
    this.index(record, this.next)
  }

  /** A body is written once, however many views propose it. */
  keepBody(position: number, digest: Uint8Array, body: Uint8Array): void {
    if (this.hasBody(position, digest)) return
    this.append({ kind: 'body', position, digest, body })
    this.pendingBytes += body.length
    this.cache.set(toBinary(digest), body)
    if (this.pendingBytes > BODY_CACHE_BYTES / 2) this.flushSoon()
  }

  hasBody(position: number, digest: Uint8Array): boolean {
    return this.bodies.get(position)?.has(toBinary(digest)) === true || equalBytes(digest, NULL_DIGEST)
  }

  body(position: number, digest: Uint8Array): Uint8Array | undefined {
    if (equalBytes(digest, NULL_DIGEST)) return NULL_BODY
    const name = toBinary(digest)
    const number = this.bodies.get(position)?.get(name)
    if (number === undefined) return undefined
    // A body that has been applied is seldom wanted again, so reading one must not keep it.
    const cached = this.cache.peek(name)
    if (cached) return cached
    let found: Uint8Array | undefined
    let room = READ_AHEAD_BYTES
    // The bodies that follow are wanted next. As copies, they do not each count as the whole frame.
    for (const record of number === this.next ? this.pending : (this.read(number)?.records ?? [])) {
      if (record.kind !== 'body' || (!found && !equalBytes(record.digest, digest))) continue
      room -= record.body.length
      if (found && room < 0) break
      const body = copyBytes(record.body)
      this.cache.set(toBinary(record.digest), body)
      found ??= body
    }
    // A frame damaged since it was written. The body can then be fetched again.
    if (!found) this.bodies.get(position)?.delete(name)
    return found
  }

  /** Runs `action` once everything appended so far is durable. */
  afterSync(action: () => void): void {
    if (this.pending.length > 0 || this.waiting.length > 0) {
      this.waiting.push(action)
      this.flushSoon()
    } else if (this.syncing) this.syncing.push(action)
    else action()
  }

  flushSoon(): void {
    if (this.scheduled || this.pending.length === 0) return
    this.scheduled = true
    this.defer(() => {
      this.scheduled = false
      this.flush()
    })
  }

  /** Drops the frames that concern nothing above `position`. `keep` restates what has no position. */
  truncate(position: number, keep: readonly JournalRecord[]): void {
    for (const record of keep) this.append(record)
    while (this.first < this.next && (this.highestIn.get(this.first) ?? 0) <= position) {
      this.highestIn.delete(this.first++)
    }
    for (const at of this.bodies.keys()) if (at <= position) this.bodies.delete(at)
    this.flushSoon()
  }

  /** Call only once the disk says that this epoch has begun. */
  removeEarlierEpochs(): void {
    for (const key of allKeys(this.store, FRAME_PREFIX, this.prefix)) this.store.remove(key)
  }

  close(): void {
    this.closed = true
  }

  private flush(): void {
    if (this.syncing || this.closed || this.pending.length === 0) return
    const { first, pending: records } = this
    const number = this.next++
    const sizeHint = this.pendingBytes + 320 * records.length
    this.store.put(this.keyOf(number), sealRecord(frameCodec, { number, first, records }, sizeHint))
    const highest = this.highestIn.get(number)!
    const actions = (this.syncing = this.waiting)
    this.pending = []
    this.pendingBytes = 0
    this.waiting = []
    this.store.sync(() => {
      if (this.closed) return
      this.syncing = undefined
      this.durableUpTo = Math.max(this.durableUpTo, highest)
      while (this.removedBelow < first) this.store.remove(this.keyOf(this.removedBelow++))
      for (const action of actions) action()
      if (this.waiting.length > 0) this.flushSoon()
    })
  }

  /**
   * Starts afresh past the bad frame. That frame stays until the loss of the right to vote is durable,
   * so a crash before then finds the damage again.
   */
  private discard(number: number): JournalRecord[] {
    const file = this.store.locationOf?.(this.keyOf(number)) ?? this.store.location
    this.damage = `frame ${number} of ${file} is damaged or missing`
    forgetVotes(this.store)
    this.first = this.next
    this.highestIn.clear()
    this.bodies.clear()
    const actions: (() => void)[] = (this.syncing = [])
    this.store.sync(() => {
      this.syncing = undefined
      for (const action of actions) action()
      this.flushSoon()
    })
    return []
  }

  private isTorn(number: number): boolean {
    return !this.store.neverTears && isTornRecord(this.store.get(this.keyOf(number)) ?? new Uint8Array())
  }

  private read(number: number): Infer<typeof frameCodec> | undefined {
    const stored = this.store.get(this.keyOf(number))
    const frame = stored && openRecord(frameCodec, stored)
    return frame?.number === number ? frame : undefined
  }

  private index(record: JournalRecord, number: number): void {
    this.highestIn.set(number, Math.max(this.highestIn.get(number) ?? 0, positionOf(record)))
    if (record.kind !== 'body') return
    const known = this.bodies.get(record.position) ?? new Map<string, number>()
    this.bodies.set(record.position, known.set(toBinary(record.digest), number))
  }

  private keyOf(number: number): string {
    return this.prefix + digits(number)
  }
}

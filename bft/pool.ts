import { toBinary } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import {
  MAX_BATCH_ENTRIES,
  MAX_ENTRY_BYTES,
  type OrderingLimits,
  POOL_LIMIT,
  SOURCE_LIMIT,
  TOP_UP_LIMIT,
} from './limits.js'

/** Something to be ordered. */
export interface Submission {
  readonly bytes: Uint8Array
  /** Their {@link entryId}, if the caller has it already. */
  readonly id?: string
  /** Sources take turns, and each has a limit, so that none can crowd out another. */
  readonly source: string
  /** For the few sources that must have room even when clients have filled the pool. */
  readonly reserved?: boolean
  /** False once the entry has become pointless, as when another with its meaning was ordered. */
  readonly wanted?: () => boolean
}

export interface PooledEntry extends Submission {
  readonly id: string
  /** Submitted by this replica, which has checked it. A forwarded entry is ordered unchecked. */
  own: boolean
  /** In the current view this replica has proposed it or, as a backup, forwarded it. */
  proposed: boolean
  /** A backup forwarded it behind more than one top-up takes, as a faulty one may to delay it. */
  readonly isBuried: boolean
}

interface Source {
  /** Not yet proposed, oldest first. */
  waiting: Set<PooledEntry>
  waitingBytes: number
  entries: number
  bytes: number
}

export const entryId = (bytes: Uint8Array): string => toBinary(digestOf(bytes))

const LENGTH_BYTES = 4
/** Besides its bytes, an entry takes this much of a batch: for its length, and in the host's preface. */
const ENTRY_OVERHEAD_BYTES = LENGTH_BYTES + 16
const BATCH_ROOM_BYTES = MAX_ENTRY_BYTES + ENTRY_OVERHEAD_BYTES
/** Leaves room for a top-up and the host's preface. */
const ENTRIES_BEFORE_TOP_UP = MAX_BATCH_ENTRIES - TOP_UP_LIMIT.entries - 1
const costOf = ({ bytes }: PooledEntry): number => bytes.length + ENTRY_OVERHEAD_BYTES

const isShortOfTopUp = (entries: number, bytes: number): boolean =>
  entries < TOP_UP_LIMIT.entries && bytes < TOP_UP_LIMIT.bytes

/** Whether the entry has been proposed, or will be with its source's next top-up. */
const isProposedSoon = ({ proposed, reserved, isBuried }: PooledEntry): boolean =>
  proposed || (reserved === true && !isBuried)

/** Entries that wait to be decided. */
export class Pool {
  waitingBytes = 0
  private readonly entries = new Map<string, PooledEntry>()
  private readonly sources = new Map<string, Source>()
  /** The sources with something waiting, the next to be served first. */
  private readonly turns = new Set<Source>()
  /** The same, of reserved sources, for topping a batch up. */
  private readonly reservedTurns = new Set<Source>()
  /** The positions of entries that are decided and not yet applied, lowest first. */
  private readonly unapplied = new Map<string, number>()
  private bytes = 0
  /** The last batch had no room for a top-up, so the next holds nothing else. */
  private isTopUpOwed = false

  constructor(private readonly limits: OrderingLimits) {}

  get size(): number {
    return this.entries.size
  }

  get hasWaiting(): boolean {
    return this.turns.size > 0
  }

  holds(entry: PooledEntry): boolean {
    return this.entries.get(entry.id) === entry
  }

  /** Whether the entry has been submitted here and waits, or has been decided and waits to be applied. */
  isUnderWay(id: string): boolean {
    return this.entries.get(id)?.own === true || this.unapplied.has(id)
  }

  /** Gives whether this replica had submitted the entry. */
  onDecided(id: string, position: number): boolean {
    if (this.unapplied.size < POOL_LIMIT.entries && !this.unapplied.has(id)) this.unapplied.set(id, position)
    return this.remove(id)?.own === true
  }

  onApplied(upTo: number): void {
    for (const [id, position] of this.unapplied) {
      if (position > upTo) break
      this.unapplied.delete(id)
    }
  }

  hasRoom({ source: name, reserved, bytes }: Submission): boolean {
    const source = this.sources.get(name)
    const { requests, requestsPerKey } = this.limits
    const most = reserved ? SOURCE_LIMIT.entries : requestsPerKey
    if (source && (source.entries >= most || source.bytes + bytes.length > SOURCE_LIMIT.bytes)) return false
    return reserved === true || (this.size < requests && this.bytes + bytes.length <= POOL_LIMIT.bytes)
  }

  add(submission: Submission): void {
    const id = submission.id ?? entryId(submission.bytes)
    const known = this.entries.get(id)
    if (known) known.own = true
    else if (this.hasRoom(submission))
      this.insert({ ...submission, id, own: true, proposed: false, isBuried: false })
  }

  /** A backup is timing this entry, so it moves out of any queue in which it could wait long, unless this is one too. */
  addForwarded(bytes: Uint8Array, backup: number): void {
    const submission = { bytes, id: entryId(bytes), source: `backup ${backup}`, reserved: true }
    const [known, source] = [this.entries.get(submission.id), this.sources.get(submission.source)]
    const isBuried = source !== undefined && !isShortOfTopUp(source.waiting.size, source.waitingBytes)
    if (known && (isProposedSoon(known) || isBuried)) return
    if (!this.hasRoom(submission)) return
    this.remove(submission.id)
    this.insert({ ...submission, own: known?.own === true, proposed: false, isBuried })
  }

  remove(id: string): PooledEntry | undefined {
    const entry = this.entries.get(id)
    if (!entry) return undefined
    const source = this.sources.get(entry.source)!
    this.entries.delete(id)
    this.dequeue(entry, source)
    source.bytes -= entry.bytes.length
    this.bytes -= entry.bytes.length
    if (--source.entries === 0) this.sources.delete(entry.source)
    return entry
  }

  dropIfUnwanted(entry: PooledEntry): boolean {
    return entry.wanted?.() === false && this.remove(entry.id) !== undefined
  }

  /** Takes from each source in turn, and marks what it takes as proposed. */
  take(limit: { entries: number; bytes: number }, atLeastOne: boolean): PooledEntry[] {
    const taken: PooledEntry[] = []
    let bytes = 0
    // A set's iterator also visits what is added meanwhile, so this goes round until it breaks.
    for (const source of this.turns) {
      const entry = source.waiting.values().next().value!
      if (!this.dropIfUnwanted(entry)) {
        bytes += entry.bytes.length + LENGTH_BYTES
        if (taken.length >= limit.entries) break
        if (bytes > limit.bytes && !(atLeastOne && taken.length === 0)) break
        taken.push(this.markProposed(entry, source))
      }
      if (this.turns.delete(source)) this.turns.add(source)
    }
    return taken
  }

  /** What the next batch is to hold: what {@link take} gives, and a top-up. */
  takeBatch(limit: { entries: number; bytes: number }): PooledEntry[] {
    const entries = Math.min(limit.entries, ENTRIES_BEFORE_TOP_UP)
    const taken = this.isTopUpOwed ? [] : this.take({ ...limit, entries }, true)
    const topUp = this.topUp(taken.reduce((room, entry) => room - costOf(entry), BATCH_ROOM_BYTES))
    this.isTopUpOwed = topUp.length === 0 && this.reservedTurns.size > 0
    return [...taken, ...topUp]
  }

  /** In a new view everything waits again, apart from what others forwarded, which they will resend. */
  restart(): void {
    const entries = [...this.entries.values()]
    for (const entry of entries) this.remove(entry.id)
    for (const entry of entries) if (entry.own) this.add(entry)
  }

  private insert(entry: PooledEntry): void {
    const source = this.sources.get(entry.source) ?? {
      waiting: new Set(),
      waitingBytes: 0,
      entries: 0,
      bytes: 0,
    }
    this.sources.set(entry.source, source)
    this.entries.set(entry.id, entry)
    source.entries++
    source.bytes += entry.bytes.length
    this.bytes += entry.bytes.length
    this.enqueue(entry, source)
  }

  /** Empties reserved sources one after another. The first loses its place once it has given anything. */
  private topUp(roomBytes: number): PooledEntry[] {
    const taken: PooledEntry[] = []
    const [first] = this.reservedTurns
    let bytes = 0
    for (const [entry, source] of this.reservedEntries()) {
      if (!isShortOfTopUp(taken.length, bytes) || costOf(entry) > roomBytes) break
      bytes += entry.bytes.length
      roomBytes -= costOf(entry)
      taken.push(this.markProposed(entry, source))
    }
    if (taken.length > 0 && this.reservedTurns.delete(first!)) this.reservedTurns.add(first!)
    return taken
  }

  private *reservedEntries(): Generator<[PooledEntry, Source]> {
    for (const source of this.reservedTurns) {
      for (const entry of source.waiting) if (!this.dropIfUnwanted(entry)) yield [entry, source]
    }
  }

  private markProposed(entry: PooledEntry, source: Source): PooledEntry {
    this.dequeue(entry, source)
    entry.proposed = true
    return entry
  }

  private enqueue(entry: PooledEntry, source: Source): void {
    source.waiting.add(entry)
    source.waitingBytes += entry.bytes.length
    this.waitingBytes += entry.bytes.length
    this.turns.add(source)
    if (entry.reserved) this.reservedTurns.add(source)
  }

  private dequeue(entry: PooledEntry, source: Source): void {
    if (!source.waiting.delete(entry)) return
    source.waitingBytes -= entry.bytes.length
    this.waitingBytes -= entry.bytes.length
    if (source.waiting.size > 0) return
    this.turns.delete(source)
    this.reservedTurns.delete(source)
  }
}

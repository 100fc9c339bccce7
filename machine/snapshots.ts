/**
 * The snapshots that are open. One is a command that enters at the root and reads every key. From its turn on, a partition
 * keeps the old value of each row that changes, among its rows. So a snapshot survives restarts, and blocks no writer.
 *
 * Only the root keeps leases. When one is over it sends `snapshot-ended` down, and the old values are removed bit by bit.
 */
import { STATE_KEY_LIMIT } from '../base/index.js'
import { type Command, type Item, type LayoutView, nameCodec, type Pending } from '../byzcast/index.js'
import { binary, bool, decode, encode, type Infer, list, struct, uint } from '../codec/index.js'
import { type PublicKey, publicKeyCodec } from '../crypto/index.js'
import {
  EVERYTHING,
  type Failure,
  isAddedSince,
  isGlobalTable,
  type Job,
  justAfter,
  keepPast,
  pastOf,
  pastState,
  type Scheduler,
  TIMERS,
} from '../partitions/index.js'
import { type Answer, success } from '../response-models/index.js'
import type { StateView, WritableState } from '../state/index.js'
import {
  leaseCodec,
  type Page,
  pageCodec,
  type PageRequest,
  SNAPSHOT_EXPIRED,
  SNAPSHOT_LIMITS,
} from '../wire/index.js'
import { systemKey } from './keys.js'

const ANY = Number.MAX_SAFE_INTEGER
const snapshotCodec = struct({
  id: uint,
  owner: publicKeyCodec,
  /** Whether its turn has come in this partition. */
  isTaken: bool,
  /** The indexes that may not have been complete then. */
  unbuilt: list(nameCodec, ANY),
  /** By the steady time. Only the root goes by these. */
  takenAt: uint,
  expiresAt: uint,
})
type Snapshot = Infer<typeof snapshotCodec>

const snapshotsCodec = struct({
  open: list(snapshotCodec, ANY),
  /** Those whose old values have yet to be removed, and how far that has got with the first. */
  ended: list(uint, ANY),
  removedUpTo: binary(STATE_KEY_LIMIT),
})

const ROWS_PER_DRAIN = 4096

export interface SnapshotsHost {
  readonly layout: LayoutView
  readonly group: string
  readonly scheduler: Scheduler
  now(): number
  send(neighbour: string, item: Item): void
}

export class Snapshots {
  private readonly open = new Map<number, Snapshot>()
  /** Those for which old values are kept. Only jobs change it, so it is right for whichever job is writing. */
  private readonly keeping = new Set<number>()
  private ended: readonly number[] = []
  private removedUpTo = ''
  private isStored: boolean

  constructor(
    private readonly host: SnapshotsHost,
    private readonly state: WritableState,
  ) {
    const stored = state.get(systemKey('snapshots'))
    this.isStored = stored !== undefined
    if (!stored) return
    const { open, ended, removedUpTo } = decode(snapshotsCodec, stored)
    for (const snapshot of open) this.open.set(snapshot.id, snapshot)
    for (const { id, isTaken } of open) if (isTaken) this.keeping.add(id)
    this.ended = ended
    this.removedUpTo = removedUpTo
  }

  /** The steady time at which the root ends the next lease. */
  get deadline(): number {
    if (this.open.size === 0 || this.host.group !== this.host.layout.tree.root) return Infinity
    return Math.min(...Array.from(this.open.values(), ({ expiresAt }) => expiresAt))
  }

  get hasRowsToRemove(): boolean {
    return this.ended.length > 0
  }

  hasRoomFor(key: PublicKey): boolean {
    const own = [...this.open.values()].filter(({ owner }) => owner === key)
    return own.length < SNAPSHOT_LIMITS.perKey && this.open.size < SNAPSHOT_LIMITS.inAll
  }

  /** The snapshot, if it is open and this key's. */
  find(id: number, key: PublicKey): Pick<Snapshot, 'unbuilt'> | undefined {
    const snapshot = this.open.get(id)
    return snapshot?.owner === key ? snapshot : undefined
  }

  failureOf(id: number): Failure | undefined {
    return this.open.get(id)?.isTaken ? undefined : SNAPSHOT_EXPIRED
  }

  onOrdered({ id, caller, args }: Command, unbuilt: readonly string[]): void {
    this.open.set(id, {
      id,
      owner: caller.key,
      isTaken: false,
      unbuilt,
      takenAt: this.host.now(),
      expiresAt: 0,
    })
    this.renew(id, decode(leaseCodec, args).leaseMs)
  }

  take(id: number): Job<unknown> | undefined {
    const snapshot = this.open.get(id)
    if (!snapshot) return undefined
    snapshot.isTaken = true
    return this.host.scheduler.step(EVERYTHING(true), () => this.keeping.add(id))
  }

  renew(id: number, leaseMs: number): void {
    const snapshot = this.open.get(id)!
    const { mostLeaseMs, lifeMs } = SNAPSHOT_LIMITS
    snapshot.expiresAt = Math.min(this.host.now() + Math.min(leaseMs, mostLeaseMs), snapshot.takenAt + lifeMs)
  }

  /** Ends the leases that are over. */
  expire(): void {
    const now = this.host.now()
    if (now < this.deadline) return
    for (const { id, expiresAt } of this.open.values()) if (now >= expiresAt) this.end(id)
  }

  /** Ends a snapshot here and in every group below. */
  end(id: number): void {
    const { layout, group } = this.host
    if (!this.drop(id)) return
    for (const child of layout.tree.childrenToward(group, layout.tree.names))
      this.host.send(child, { kind: 'snapshot-ended', id })
  }

  /** A version's code may not understand the rows of the one before. Every group orders the migration itself. */
  onMigration(): void {
    for (const id of this.open.keys()) this.drop(id)
  }

  beforeWrite(state: WritableState, key: string): void {
    if (this.keeping.size === 0 || (isGlobalTable(key) && !key.startsWith(TIMERS))) return
    for (const id of this.keeping) keepPast(state, id, key)
  }

  /** A page also lists the keys that have been added since, so it must follow every write that was ordered before it. */
  page(request: PageRequest): Pending<Answer> {
    const read = (state: StateView): Answer =>
      success(encode(pageCodec, pageOf(pastState(state, request.snapshot), request)))
    const job = this.host.scheduler.step(EVERYTHING(false), read)
    return { job, get: () => job.value }
  }

  onDrained(): void {
    for (let left = ROWS_PER_DRAIN; left > 0 && this.ended.length > 0;) {
      const past = pastOf(this.ended[0]!)
      for (const [key] of this.state.scan(past + this.removedUpTo, `${past}\xff`)) {
        this.host.scheduler.write(key, undefined)
        this.removedUpTo = justAfter(key.slice(past.length))
        if (--left === 0) return
      }
      this.ended = this.ended.slice(1)
      this.removedUpTo = ''
    }
  }

  save(): void {
    const { ended, removedUpTo } = this
    const isEmpty = this.open.size + ended.length === 0
    if (isEmpty && !this.isStored) return
    const record = { open: [...this.open.values()], ended, removedUpTo }
    this.state.set(systemKey('snapshots'), isEmpty ? undefined : encode(snapshotsCodec, record))
    this.isStored = !isEmpty
  }

  /** Says whether it was open. */
  private drop(id: number): boolean {
    if (this.open.get(id)?.isTaken) {
      this.host.scheduler.step(EVERYTHING(true), () => this.keeping.delete(id))
      this.ended = [...this.ended, id]
    }
    return this.open.delete(id)
  }
}

function pageOf(state: StateView, { prefix, from, to, reverse, rows: left, skip }: PageRequest): Page {
  const { pageBytes, pageRows } = SNAPSHOT_LIMITS
  const rows: Page['rows'][number][] = []
  let room: number = pageBytes
  for (const [stored, whole] of state.scan(prefix + from, prefix + to, reverse)) {
    if (room <= 0 || left === 0 || rows.length >= pageRows) return { rows, isCut: false, isLast: false }
    const rest = whole.subarray(rows.length === 0 ? skip : 0)
    rows.push({ key: stored.slice(prefix.length), value: rest.subarray(0, room) })
    if (rest.length > room) return { rows, isCut: true, isLast: false }
    room -= stored.length + rest.length
    if (!isAddedSince(whole)) left--
  }
  return { rows, isCut: false, isLast: true }
}

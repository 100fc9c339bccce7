/**
 * The writes to tables that someone watches, numbered in the order they ran. They are replicated state,
 * so every correct replica gives the same numbers, and they survive restarts and transfers.
 */
import { STATE_KEY_LIMIT } from '../base/index.js'
import { nameCodec, type Pending, type Pipeline, type StoredEntry } from '../byzcast/index.js'
import { binary, bytes, decode, encode, list, optional, struct, uint, VALUE_LIMITS } from '../codec/index.js'
import { splitStoredKey } from '../partitions/index.js'
import type { WritableState } from '../state/index.js'
import type { MessageOf } from '../wire/index.js'
import { systemKey } from './keys.js'

export const FEED_LIMITS = {
  /** Beyond these the oldest changes go, and cursors that point at them expire. */
  changes: 262_144,
  bytes: 64 * 1024 * 1024,
  /** What one answer covers. */
  pageChanges: 2048,
  pageBytes: 512 * 1024,
} as const

const headCodec = struct({
  tables: list(nameCodec, Number.MAX_SAFE_INTEGER),
  first: uint,
  next: uint,
  bytes: uint,
})
const changeCodec = struct({
  command: uint,
  key: binary(STATE_KEY_LIMIT),
  value: optional(bytes(VALUE_LIMITS.bytes)),
})

export type ChangesPage = Omit<MessageOf<'changes'>, 'kind' | 'epoch' | 'number'>

export class Feed {
  private tables: readonly string[] = []
  private first = 0
  private next = 0
  private bytes = 0

  constructor(
    private readonly state: WritableState,
    private readonly pipeline: Pipeline,
  ) {
    const stored = state.get(systemKey('feed'))
    if (!stored) return
    const head = decode(headCodec, stored)
    this.tables = head.tables
    this.first = head.first
    this.next = head.next
    this.bytes = head.bytes
  }

  get isWatched(): boolean {
    return this.tables.length > 0
  }

  /** Starts to record a table, for good. The number given is that of the first change after this moment. */
  watch(table: string): Pending<number> {
    if (!this.tables.includes(table)) this.tables = [...this.tables, table]
    return { job: undefined, get: () => this.next }
  }

  record(command: number, writes: Pending<Iterable<StoredEntry>>): void {
    const { tables } = this
    this.pipeline.after(writes.job, () => {
      for (const [key, value] of writes.get()) {
        if (!tables.includes(splitStoredKey(key).table)) continue
        const change = encode(changeCodec, { command, key, value })
        this.state.set(systemKey('change', this.next++), change)
        this.bytes += change.length
      }
      while (this.next - this.first > FEED_LIMITS.changes || this.bytes > FEED_LIMITS.bytes) {
        const oldest = systemKey('change', this.first++)
        this.bytes -= this.state.get(oldest)!.length
        this.state.set(oldest, undefined)
      }
    })
  }

  /** The changes to a span of stored keys. It stops before the first whose command is not yet settled. */
  page(request: MessageOf<'ask-changes'>, isSettled: (command: number) => boolean): ChangesPage {
    const { after, from, to } = request
    if (after < this.first) return { expired: true, upTo: after, changes: [] }
    const changes = []
    let upTo = after
    for (
      let bytes = 0;
      upTo < Math.min(this.next, after + FEED_LIMITS.pageChanges) && bytes < FEED_LIMITS.pageBytes;
      upTo++
    ) {
      const stored = this.state.get(systemKey('change', upTo))!
      const { command, key, value } = decode(changeCodec, stored)
      if (!isSettled(command)) break
      bytes += stored.length
      if (key >= from && key < to) changes.push({ number: upTo, key, value })
    }
    return { expired: false, upTo, changes }
  }

  save(): void {
    const { tables, first, next, bytes } = this
    if (this.isWatched) this.state.set(systemKey('feed'), encode(headCodec, { tables, first, next, bytes }))
  }
}

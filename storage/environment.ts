import { statSync } from 'node:fs'
import { open, type RootDatabase } from 'lmdb'
import { PAGE_BYTES } from './file-check.js'

const MIB = 1024 * 1024
/** Address space, not memory or disk. LMDB enlarges the map when the file outgrows it. */
const MIN_MAP_BYTES = 1024 * MIB
/** How far the process may grow before the file is mapped afresh, and how often that is checked. */
const MAX_MAPPED_BYTES = 48 * MIB
const BYTES_PER_CHECK = 8 * MIB
/** The kernel maps about this much around each page that is touched. */
const BYTES_PER_TOUCH = 64 * 1024

/** A value, or `undefined` to remove the key. */
export type Changes = ReadonlyMap<string, Uint8Array | undefined>

const keyBytes = (key: string): Buffer => Buffer.from(key, 'latin1')

/** One LMDB file. A commit is durable when it returns. The caller runs one commit at a time. */
export class Environment {
  private database: RootDatabase<Uint8Array, Buffer> | undefined
  private touchedBytes = 0
  private lowestResidentBytes = Infinity

  constructor(private readonly file: string) {
    this.opened()
  }

  get(key: string): Uint8Array | undefined {
    const value = this.opened().getBinary(keyBytes(key))
    this.touchedBytes += BYTES_PER_TOUCH + (value?.length ?? 0)
    return value
  }

  *keys(from: string, to: string): Generator<string> {
    // LMDB has no empty key, so none sorts before a single zero.
    for (const key of this.opened().getKeys({ start: keyBytes(from || '\0'), end: keyBytes(to) })) {
      yield key.toString('latin1')
    }
  }

  /** Blocks until the disk has the changes. */
  commitHere(changes: Changes): void {
    this.opened().transactionSync(() => this.apply(changes))
  }

  async commitInBackground(changes: Changes): Promise<void> {
    try {
      await this.opened().batch(() => this.apply(changes))
    } catch (error) {
      // The cause comes in a second promise, which rejects.
      await (error as { commitError?: Promise<never> }).commitError
      throw error
    }
  }

  /** Whether enough has been touched since the last {@link trim} for another to be worth a call. */
  get wantsTrim(): boolean {
    return this.touchedBytes >= BYTES_PER_CHECK
  }

  /**
   * Every page read through the map stays resident, until the process is as large as the file. Only
   * closing the file gives them back. They remain in the kernel's cache, so reopening is cheap.
   */
  async trim(): Promise<void> {
    this.touchedBytes = 0
    const residentBytes = process.memoryUsage.rss()
    this.lowestResidentBytes = Math.min(this.lowestResidentBytes, residentBytes)
    if (residentBytes - this.lowestResidentBytes < MAX_MAPPED_BYTES) return
    await this.close()
    this.lowestResidentBytes = process.memoryUsage.rss()
  }

  async close(): Promise<void> {
    const { database } = this
    this.database = undefined
    await database?.close()
  }

  private apply(changes: Changes): void {
    const database = this.opened()
    this.touchedBytes += changes.size * BYTES_PER_TOUCH
    for (const [key, value] of changes) {
      if (value) void database.put(keyBytes(key), value)
      else void database.remove(keyBytes(key))
    }
  }

  private opened(): RootDatabase<Uint8Array, Buffer> {
    return (this.database ??= open<Uint8Array, Buffer>({
      path: this.file,
      noSubdir: true,
      encoding: 'binary',
      keyEncoding: 'binary',
      pageSize: PAGE_BYTES,
      mapSize: Math.max(MIN_MAP_BYTES, 2 * (statSync(this.file, { throwIfNoEntry: false })?.size ?? 0)),
      // Plain LMDB commits: the pages are flushed and then the header, and a failure of either is seen.
      overlappingSync: false,
      eventTurnBatching: false,
    }))
  }
}

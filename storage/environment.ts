import { statSync } from 'node:fs'
import { open, type RootDatabase } from 'lmdb'
import { Slab, toBinary } from '../codec/index.js'
import { PAGE_BYTES } from './file-check.js'
import type { Changes, Medium } from './medium.js'

const MIB = 1024 * 1024
/** Address space, not memory or disk. LMDB enlarges the map when the file outgrows it. */
const MIN_MAP_BYTES = 1024 * MIB

/** One byte for each character, written straight into LMDB's buffer. */
const keyEncoder = {
  writeKey(key: string, target: Uint8Array, start: number): number {
    for (let i = 0; i < key.length; i++) target[start + i] = key.charCodeAt(i)
    return start + key.length
  },
  readKey: (source: Uint8Array, start: number, end: number): string => toBinary(source.subarray(start, end)),
}

/** One LMDB file. */
export class Environment implements Medium {
  private readonly database: RootDatabase<Uint8Array, string>
  private readonly slab = new Slab()

  constructor(readonly location: string) {
    this.database = open<Uint8Array, string>({
      path: location,
      noSubdir: true,
      encoding: 'binary',
      keyEncoder,
      pageSize: PAGE_BYTES,
      mapSize: Math.max(MIN_MAP_BYTES, 2 * (statSync(location, { throwIfNoEntry: false })?.size ?? 0)),
      // Plain LMDB commits: the pages are flushed and then the header, and a failure of either is seen.
      overlappingSync: false,
      eventTurnBatching: false,
    })
  }

  get(key: string): Uint8Array | undefined {
    // The next read overwrites this buffer, whose `length` is set to less than it really holds.
    const shared = this.database.getBinaryFast(key)
    if (!shared) return undefined
    const value = this.slab.take(shared.length)
    value.set(shared.subarray(0, shared.length))
    return value
  }

  *keys(from: string, to: string): Generator<string> {
    // LMDB has no empty key, so none sorts before a single zero.
    yield* this.database.getKeys({ start: from || '\0', end: to })
  }

  async commitInBackground(changes: Changes): Promise<void> {
    try {
      await this.database.batch(() => this.apply(changes))
    } catch (error) {
      // lmdb gives the cause of a failed commit in a second promise. Awaiting that throws the cause.
      await (error as { commitError?: Promise<never> }).commitError
      throw error
    }
  }

  close(): Promise<void> {
    return this.database.close()
  }

  private apply(changes: Changes): void {
    for (const [key, value] of changes) {
      if (value) void this.database.put(key, value)
      else void this.database.remove(key)
    }
  }
}

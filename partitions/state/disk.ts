/**
 * An ordered map on a disk. Reads see earlier writes at once. Until a `sync` that follows it has
 * finished, a write may be lost or cut short by a crash. Keys are short and ASCII.
 */
export interface Disk {
  /** Names the file, for error messages. */
  readonly location: string
  /** The caller may keep the bytes. */
  get(key: string): Uint8Array | undefined
  /** Up to `limit` keys in order, `to` excluded. Writes not yet synced may not show here. */
  keys(from: string, to: string, limit: number): string[]
  /** The caller must not change the bytes afterwards. */
  put(key: string, value: Uint8Array): void
  remove(key: string): void
  /** Calls `done` in a later turn, once all earlier writes are durable. Never, if the disk has failed. */
  sync(done: () => void): void
}

/** A stored record is missing or does not match its digest. */
export class StateDamagedError extends Error {
  override name = 'StateDamagedError'

  constructor(
    readonly location: string,
    /** Such as `data-3` or `system`, or `manifest`. */
    readonly lane: string,
    problem: string,
  ) {
    super(`The state in ${location} is damaged (${lane}): ${problem}`)
  }
}

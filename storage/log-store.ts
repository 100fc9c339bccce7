import type { Store } from '../base/index.js'
import { FRAME_PREFIX } from '../bft/index.js'

/** A replica's log as one store: the journal's frames in one place, and its few lasting records in another. */
export class LogStore implements Store {
  readonly location: string
  readonly neverTears: boolean | undefined

  constructor(
    private readonly frames: Store,
    private readonly records: Store,
  ) {
    this.location = records.location
    this.neverTears = frames.neverTears && records.neverTears
  }

  locationOf(key: string): string {
    return this.storeOf(key).locationOf?.(key) ?? this.location
  }

  get(key: string): Uint8Array | undefined {
    return this.storeOf(key).get(key)
  }

  keys(from: string, to: string, limit: number): string[] {
    return [...this.frames.keys(from, to, limit), ...this.records.keys(from, to, limit)]
      .sort()
      .slice(0, limit)
  }

  put(key: string, value: Uint8Array): void {
    this.storeOf(key).put(key, value)
  }

  remove(key: string): void {
    this.storeOf(key).remove(key)
  }

  sync(done: () => void): void {
    let left = 2
    const synced = (): void => void (--left === 0 && done())
    this.records.sync(synced)
    this.frames.sync(synced)
  }

  private storeOf(key: string): Store {
    return key.startsWith(FRAME_PREFIX) ? this.frames : this.records
  }
}

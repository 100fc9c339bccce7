import { assert, type ByzgroveError, type Store } from '../base/index.js'
import { diskError } from './errors.js'
import type { Medium } from './medium.js'

/** A batch of this size is written without waiting for a sync. */
const DUE_KEYS = 512
/** While the disk is busy a batch grows to this size, to share its flushes. Later writes start another. */
const MAX_BATCH_BYTES = 4 * 1024 * 1024
const MAX_BATCH_KEYS = 2048
/** Handing a commit to a thread costs a third of its time, so a small one to a quick disk runs here. */
const MAX_INLINE_BYTES = 128 * 1024
const MAX_INLINE_KEYS = 64
const MAX_INLINE_MS = 2
/** A commit's time includes any wait for a core, so a quick one says more of the disk than a slow one does. */
const SMOOTHING = { quicker: 1 / 2, slower: 1 / 32 } as const
const MAX_KEY_BYTES = 511

/** Shared by the stores of one folder: once either has failed, neither completes a sync. */
export interface Health {
  readonly failed: boolean
  fail(error: ByzgroveError): void
}

class Batch {
  readonly changes = new Map<string, Uint8Array | undefined>()
  readonly waiters: (() => void)[] = []
  bytes = 0
  sealed = false

  get isDue(): boolean {
    return this.sealed || this.waiters.length > 0 || this.changes.size >= DUE_KEYS
  }
}

/** A store on a disk. Writes gather in memory, and each batch is one atomic, durable transaction. */
export class DiskStore implements Store {
  readonly location: string
  readonly neverTears = true
  /** Oldest first. A batch stays here, where reads find it, until it is on the disk. */
  private readonly batches: Batch[] = []
  /** The last of them to change each key. */
  private readonly latest = new Map<string, Batch>()
  private busy = false
  private commitMs = 0
  private closing: Promise<void> | undefined
  private onIdle: (() => void) | undefined

  constructor(
    private readonly medium: Medium,
    private readonly health: Health,
  ) {
    this.location = medium.location
  }

  locationOf(key: string): string {
    return this.medium.locationOf?.(key) ?? this.location
  }

  get(key: string): Uint8Array | undefined {
    const batch = this.latest.get(key)
    if (batch) return batch.changes.get(key)
    return this.read(() => this.medium.get(key))
  }

  keys(from: string, to: string, limit: number): string[] {
    if (from >= to) return []
    const unsaved = new Map<string, boolean>()
    for (const { changes } of this.batches) {
      for (const [key, value] of changes) if (key >= from && key < to) unsaved.set(key, value !== undefined)
    }
    const found: string[] = []
    this.read(() => {
      for (const key of this.medium.keys(from, to)) {
        if (found.length >= limit) break
        if (!unsaved.has(key)) found.push(key)
      }
    })
    for (const [key, present] of unsaved) if (present) found.push(key)
    return found.sort().slice(0, limit)
  }

  put(key: string, value: Uint8Array): void {
    this.change(key, value)
  }

  remove(key: string): void {
    this.change(key, undefined)
  }

  sync(done: () => void): void {
    if (this.health.failed || this.closing) return
    const batch = this.batches.at(-1) ?? this.openBatch()
    batch.waiters.push(done)
    this.wake()
  }

  /** Saves what is unsaved. No sync completes afterwards, since its caller has stopped. */
  close(): Promise<void> {
    this.closing ??= new Promise<void>((resolve) => {
      this.onIdle = resolve
      this.wake()
    }).then(() => this.medium.close())
    return this.closing
  }

  private change(key: string, value: Uint8Array | undefined): void {
    assert(key.length > 0 && key.length <= MAX_KEY_BYTES, 'a stored key is short and not empty')
    if (this.health.failed || this.closing) return
    const batch = this.openBatch()
    batch.changes.set(key, value)
    this.latest.set(key, batch)
    batch.bytes += value?.length ?? 0
    if (batch.bytes >= MAX_BATCH_BYTES || batch.changes.size >= MAX_BATCH_KEYS) batch.sealed = true
    if (batch.isDue) this.wake()
  }

  private openBatch(): Batch {
    if (this.batches.at(-1)?.sealed !== false) this.batches.push(new Batch())
    return this.batches.at(-1)!
  }

  /** A failed read throws as well, because "no such key" would be a wrong answer. */
  private read<T>(action: () => T): T {
    assert(!this.closing, 'a closed store is not read')
    try {
      return action()
    } catch (cause) {
      const error = diskError('read', this.location, cause)
      this.health.fail(error)
      throw error
    }
  }

  private wake(): void {
    if (this.busy) return
    this.busy = true
    setImmediate(() => this.step())
  }

  private get due(): Batch | undefined {
    const batch = this.batches[0]
    if (!batch || this.health.failed) return undefined
    return batch.isDue || this.closing ? batch : undefined
  }

  private step(): void {
    const batch = this.due
    if (batch) this.commit(batch)
    else this.rest()
  }

  private commit(batch: Batch): void {
    batch.sealed = true
    const { changes, bytes } = batch
    if (changes.size === 0) return this.finish(batch)
    const small = bytes <= MAX_INLINE_BYTES && changes.size <= MAX_INLINE_KEYS
    const startMs = performance.now()
    const committed = (): void => {
      const moreMs = performance.now() - startMs - this.commitMs
      if (small) this.commitMs += SMOOTHING[moreMs < 0 ? 'quicker' : 'slower'] * moreMs
      this.finish(batch)
    }
    let done: boolean | undefined
    try {
      done = small && this.commitMs <= MAX_INLINE_MS && this.medium.commitHere?.(changes)
    } catch (cause) {
      return this.fail(cause)
    }
    if (done) committed()
    else this.medium.commitInBackground(changes).then(committed, (cause) => this.fail(cause))
  }

  private finish(batch: Batch): void {
    this.batches.shift()
    for (const key of batch.changes.keys()) if (this.latest.get(key) === batch) this.latest.delete(key)
    this.rest()
    for (const done of batch.waiters) if (!this.health.failed && !this.closing) done()
  }

  private fail(cause: unknown): void {
    this.health.fail(diskError('write', this.location, cause))
    this.rest()
  }

  private rest(): void {
    this.busy = false
    if (this.due) this.wake()
    else this.onIdle?.()
  }
}

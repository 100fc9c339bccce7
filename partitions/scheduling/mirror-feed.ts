/**
 * The main thread's half of one worker's mirror. It serves pages of the state, remembers which spans the
 * worker keeps, and gathers the writes to them.
 *
 * Every message carries the writes so far, so the mirror is at least as new as the worker's latest
 * batch. Later writes cannot touch what that batch claims, so it does not matter when they arrive.
 */
import { sortedMap } from '../../base/index.js'
import type { StateView } from '../../state/index.js'
import type { Entry } from '../execution/invocation.js'
import { justAfter } from '../routing/keys.js'
import type { FetchMessage, MirrorUpdate, PageMessage } from './messages.js'
import type { WorkerPool } from './worker-pool.js'

const PAGE_BYTES = 1024 * 1024
/** Roughly the heap that a worker spends on an entry and on a page, beyond their bytes. */
const ENTRY_OVERHEAD_BYTES = 136
const PAGE_OVERHEAD_BYTES = 512
/** Beyond this many bytes of unsent writes, it is cheaper to fill the mirror again. */
const UNSENT_BYTES = 16 * 1024 * 1024
/** A full mirror starts afresh once this many times its size has been served without being kept. */
const MISSES_BEFORE_RESET = 4

const heapBytes = (key: string, value: Uint8Array | undefined): number =>
  key.length + (value?.length ?? 0) + ENTRY_OVERHEAD_BYTES

export class MirrorFeed {
  /** From the start of each kept span to its end. Spans never overlap. */
  private readonly spans = sortedMap<string>()
  private readonly unsent = new Map<string, Uint8Array | undefined>()
  private unsentBytes = 0
  /** An upper bound: a write counts as if it added a key. */
  private keptBytes = 0
  private missedBytes = 0
  private mustReset = false

  constructor(private readonly limits: Pick<WorkerPool, 'mirrorBytes' | 'pageEntries'>) {}

  get empty(): boolean {
    return this.keptBytes === 0
  }

  noteWrite(key: string, value: Uint8Array | undefined): void {
    if (this.empty) return
    const span = this.spans.getPairOrNextLower(key)
    if (!span || key >= span[1]) return
    this.unsent.set(key, value)
    this.unsentBytes += heapBytes(key, value)
    this.keptBytes += heapBytes(key, value)
    if (this.unsentBytes > UNSENT_BYTES || this.keptBytes > this.limits.mirrorBytes) this.reset()
  }

  takeUpdate(): MirrorUpdate {
    const update = { reset: this.mustReset, changes: [...this.unsent] }
    this.mustReset = false
    this.unsent.clear()
    this.unsentBytes = 0
    return update
  }

  serve(state: StateView, { from, to, limit, reverse }: FetchMessage): PageMessage {
    const { mirrorBytes, pageEntries } = this.limits
    const entries: Entry[] = []
    let pageBytes = PAGE_OVERHEAD_BYTES + from.length + to.length
    for (const [key, value] of state.scan(from, to, reverse)) {
      entries.push([key, value])
      pageBytes += heapBytes(key, value)
      if (entries.length < Math.min(limit, pageEntries) && pageBytes < PAGE_BYTES) continue
      if (reverse) from = key
      else to = justAfter(key)
      break
    }
    if (reverse) entries.reverse()
    if (this.missedBytes > MISSES_BEFORE_RESET * mirrorBytes) this.reset()
    // Keeping what is there, rather than the newest, still serves part of a scan too large to fit.
    // The last eighth is room for writes.
    const keep = this.keptBytes + pageBytes <= (mirrorBytes * 7) / 8
    if (keep) {
      this.spans.set(from, to)
      this.keptBytes += pageBytes
    } else this.missedBytes += pageBytes
    return { kind: 'page', update: this.takeUpdate(), entries, from, to, keep }
  }

  private reset(): void {
    this.spans.clear()
    this.unsent.clear()
    this.unsentBytes = this.keptBytes = this.missedBytes = 0
    this.mustReset = true
  }
}

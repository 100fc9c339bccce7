/** One run's view of the stored rows, with its own writes laid over them. It knows nothing of claims. */
import { comesFirst, type SortedMap, sortedMap } from '../../base/index.js'
import { decodeValue } from '../../codec/index.js'
import type { StateView } from '../../state/index.js'
import { entryBytes } from '../limits.js'
import type { Span } from '../routing/keys.js'
import { DeclaredView, type Gaps, type Load } from './declared.js'
import type { Guard } from './guard.js'
import type { Entry } from './invocation.js'
import { isAddedSince } from './past.js'
import { chargeTable } from './steps.js'

/** How a scan goes through its span. */
export interface Walk {
  readonly reverse: boolean
  /** How many more rows it may give. Walking counts it down. */
  left: number
}

/** Takes note of the rows that a run was not sent. */
export interface Fetcher {
  /** What a scan with no limit first asks for when it meets a gap. By default, all of its span. */
  readonly firstLoadBytes: number | undefined
  onLacking(load: Load): void
}

export class Rows {
  readonly writes = new Map<string, Uint8Array | undefined>()
  /** True once reading the state has thrown `interruption`. The run then has no outcome. */
  interrupted = false
  interruption: unknown = undefined
  private writtenBytes = 0
  /** The keys of `writes` in order, kept from the first scan that needs them. */
  private written: SortedMap<undefined> | undefined = undefined
  private readonly gaps: Gaps | undefined

  constructor(
    private readonly guard: Guard,
    private readonly view: StateView,
    private readonly writeLimitBytes: number,
    private readonly fetcher: Fetcher,
  ) {
    this.gaps = view instanceof DeclaredView ? view.gaps : undefined
  }

  /** Without `isClaimed` only the run's own write shows. Without a key, as for another partition's, nothing does. */
  read(stored: string | undefined, isClaimed = true): Uint8Array | undefined {
    const bytes = stored === undefined ? undefined : this.find(stored, isClaimed)
    chargeTable((stored?.length ?? 0) + (bytes?.length ?? 0))
    return bytes
  }

  decode(bytes: Uint8Array): unknown {
    try {
      return decodeValue(bytes)
    } catch (error) {
      // No call here or in the like places below: the error may be that the stack is full.
      if (!this.interrupted) this.interruption = error
      this.interrupted = true
      throw error
    }
  }

  write(stored: string, bytes: Uint8Array | undefined): void {
    const { writes, guard, writeLimitBytes } = this
    chargeTable(stored.length + (bytes?.length ?? 0))
    if (writes.size > 0 && writes.has(stored)) this.writtenBytes -= entryBytes(stored, writes.get(stored))
    this.writtenBytes += entryBytes(stored, bytes)
    if (this.writtenBytes > writeLimitBytes)
      guard.fail(
        'too-large',
        `${guard.what} wrote over ${writeLimitBytes} bytes. Split the work into several calls.`,
      )
    writes.set(stored, bytes)
    this.written?.set(stored, undefined)
  }

  /**
   * Changes made during the walk show, except that a key added inside the span is skipped. It ends early if
   * `mayGoOn` says no.
   */
  *walk(span: Span, walk: Walk, mayGoOn: () => boolean): Generator<Entry> {
    const { reverse } = walk
    const known = this.gaps?.knownPart(span, reverse) ?? span
    const own = this.writtenIn(known, reverse)
    chargeTable(own.length)
    const cursor = new Cursor(this, this.view, known, reverse)
    let entry = cursor.next()
    let seenBytes = 0
    for (let place = 0; walk.left > 0 && (entry || place < own.length);) {
      if (!mayGoOn()) return
      let stored: string
      let bytes: Uint8Array | undefined
      if (entry && (place === own.length || !comesFirst(own[place]!, entry[0], reverse))) {
        stored = entry[0]
        bytes = this.writes.size > 0 && this.writes.has(stored) ? this.writes.get(stored) : entry[1]
        if (place < own.length && stored === own[place]) place++
        seenBytes += entry[1].length + stored.length
        entry = cursor.next()
      } else {
        stored = own[place++]!
        bytes = this.writes.get(stored)
      }
      chargeTable(stored.length + (bytes?.length ?? 0))
      if (!bytes || isAddedSince(bytes)) continue
      walk.left--
      yield [stored, bytes]
    }
    const rest = reverse ? { from: span.from, to: known.from } : { from: known.to, to: span.to }
    if (walk.left > 0 && rest.from < rest.to) this.askFor(rest, walk, seenBytes)
  }

  /** A scan with no limit may yet be left at any row, so it asks for as much again as it has seen. */
  private askFor(rest: Span, walk: Walk, seenBytes: number): void {
    const { firstLoadBytes } = this.fetcher
    const isLimited = walk.left < Infinity
    // The run may have deleted some of the rows that come.
    const rows = isLimited
      ? Math.min(walk.left + this.writtenIn(rest, false).length, Number.MAX_SAFE_INTEGER)
      : undefined
    const bytes = isLimited ? undefined : firstLoadBytes && Math.max(firstLoadBytes, seenBytes)
    this.fetcher.onLacking({ ...rest, reverse: walk.reverse, rows, bytes })
  }

  private find(stored: string, isClaimed: boolean): Uint8Array | undefined {
    if (this.writes.size > 0 && this.writes.has(stored)) return this.writes.get(stored)
    if (!isClaimed) return undefined
    if (this.gaps?.has(stored))
      return void this.fetcher.onLacking({
        from: stored,
        to: undefined,
        reverse: false,
        rows: undefined,
        bytes: undefined,
      })
    try {
      return this.view.get(stored)
    } catch (error) {
      if (!this.interrupted) this.interruption = error
      this.interrupted = true
      throw error
    }
  }

  private writtenIn({ from, to }: Span, reverse: boolean): string[] {
    if (this.writes.size === 0) return []
    if (!this.written) {
      this.written = sortedMap()
      for (const key of this.writes.keys()) this.written.set(key, undefined)
    }
    const keys = this.written.getRange(from, to, false).map(([key]) => key)
    return reverse ? keys.reverse() : keys
  }
}

/** A scan of the state whose errors interrupt the run. */
class Cursor {
  private iterator: Iterator<Entry> | undefined

  constructor(
    private readonly rows: Rows,
    private readonly view: StateView,
    private readonly span: Span,
    private readonly reverse: boolean,
  ) {}

  next(): Entry | undefined {
    try {
      this.iterator ??= this.view.scan(this.span.from, this.span.to, this.reverse)[Symbol.iterator]()
      const step = this.iterator.next()
      return step.done ? undefined : step.value
    } catch (error) {
      if (!this.rows.interrupted) this.rows.interruption = error
      this.rows.interrupted = true
      throw error
    }
  }
}

/**
 * The values under a command's claims, as they travel to where a cross-partition body runs.
 *
 * A range may hold far more than the body will read. So a partition may send a *gap* in place of its rows. A body that
 * reads into a gap *lacks* those rows: it changes nothing, they are fetched as *loads*, and it runs again.
 */
import { appended, compareText, lowerBound, STATE_KEY_LIMIT } from '../../base/index.js'
import { binary, bool, type Infer, list, optional, struct, toBinary, uint } from '../../codec/index.js'
import type { StateView } from '../../state/index.js'
import type { Application } from '../authoring/application.js'
import { entryBytes } from '../limits.js'
import { type Claim, claimOn, isClassClaim } from '../routing/claims.js'
import { justAfter, KEYS_END, type Span } from '../routing/keys.js'
import type { Entry } from './invocation.js'
import { isAddedSince } from './past.js'

export const MAX_LOADS = 16_384

/** Stored keys, from one end until there are so many rows or bytes, if either is given. */
const loadCodec = struct({
  from: binary(STATE_KEY_LIMIT),
  /** Absent for the single key `from`. */
  to: optional(binary(STATE_KEY_LIMIT)),
  reverse: bool,
  rows: optional(uint),
  bytes: optional(uint),
})
export type Load = Infer<typeof loadCodec>
export const loadsCodec = list(loadCodec, MAX_LOADS)

export interface Collection {
  readonly limitBytes: number
  /** The prefixes of Byzgrove's own tables that the body may read, beyond those of the indexes that tables now have. */
  readonly ownTables?: readonly string[]
  /** Stored keys to send whatever claim covers them. */
  readonly keys?: readonly string[]
  /** Without it, every range is sent whole. */
  readonly onDemand?: {
    /** Ranges are sent whole while they come to no more than this together. */
    readonly smallBytes: number
    readonly loads: readonly Load[]
  }
}

const WHOLE_TABLE: readonly Claim[] = [{ from: '', to: KEYS_END, write: false }]
/** More may be read than is sent, as to find that a range is not small. That stops at this many times as much. */
const MOST_TRIED = 8
/** A gap travels as an entry, under a key that no row has. */
const GAP = '\0'

/** What is stored under the claims, or `undefined` if it is over the limit. A key may come more than once. */
export function collectDeclared(
  application: Application,
  state: StateView,
  claims: readonly Claim[],
  collection: Collection,
): Entry[] | undefined {
  const collector = new Collector(state, collection)
  for (const table of application.tables.values()) {
    if (table.class === undefined) collector.addClaims(table.prefix, claims)
    else if (claimOn(claims, table.class)) collector.addClaims(table.prefix, WHOLE_TABLE)
    if (table.indexes.length > 0) collector.addClaims(table.listingPrefix, claims)
    for (const { prefix } of table.indexes) collector.addClaims(prefix, claims)
  }
  for (const prefix of collection.ownTables ?? []) collector.addClaims(prefix, claims)
  for (const key of collection.keys ?? []) collector.addKey(key)
  return collector.isOver ? undefined : (collector.entries ?? [])
}

class Collector {
  entries: Entry[] | undefined
  private totalBytes = 0
  private smallBytes: number
  private triedBytes = 0
  /** By where they start. */
  private loads: Load[] | undefined
  /** Loads may overlap, and a row is sent once. */
  private loaded: Set<string> | undefined
  /** What is read and not sent counts only towards a looser limit. */
  private readBytes = 0

  constructor(
    private readonly state: StateView,
    private readonly collection: Collection,
  ) {
    this.smallBytes = collection.onDemand?.smallBytes ?? 0
  }

  get isOver(): boolean {
    const { limitBytes } = this.collection
    return this.totalBytes > limitBytes || this.readBytes > MOST_TRIED * limitBytes
  }

  addClaims(prefix: string, claims: readonly Claim[]): void {
    for (const claim of claims) {
      if (isClassClaim(claim) || this.isOver) return
      if (claim.to !== undefined) this.addSpan({ from: prefix + claim.from, to: prefix + claim.to })
      else this.addKey(prefix + claim.from)
    }
  }

  addKey(key: string): void {
    const value = this.state.get(key)
    if (value) this.add([key, value])
  }

  private add(entry: Entry): void {
    if (isAddedSince(entry[1])) return void (this.readBytes += entryBytes(entry[0], entry[1]))
    this.entries = appended(this.entries, entry)
    this.totalBytes += entryBytes(entry[0], entry[1])
  }

  private addSpan(span: Span): void {
    const { onDemand } = this.collection
    if (!onDemand) return this.addWhole(span)
    if (this.triedBytes < MOST_TRIED * onDemand.smallBytes && this.addIfSmall(span)) return
    const sent: Span[] = []
    for (const load of (this.loads ??= onDemand.loads.toSorted((a, b) => compareText(a.from, b.from)))) {
      if (load.from >= span.to || this.isOver) break
      const end = load.to ?? justAfter(load.from)
      const part = { from: load.from > span.from ? load.from : span.from, to: end < span.to ? end : span.to }
      if (part.from < part.to) sent.push(this.addLoad(part, load))
    }
    let { from } = span
    for (const part of [...merged(sent), { from: span.to, to: span.to }]) {
      if (from < part.from) this.add([GAP + from, Buffer.from(part.from, 'latin1')])
      from = part.to
    }
  }

  private addWhole({ from, to }: Span): void {
    for (const row of this.state.scan(from, to)) {
      this.add(row)
      if (this.isOver) return
    }
  }

  private addIfSmall({ from, to }: Span): boolean {
    const rows: Entry[] = []
    let bytes = 0
    for (const row of this.state.scan(from, to)) {
      rows.push(row)
      if ((bytes += entryBytes(row[0], row[1])) > this.smallBytes) break
    }
    this.triedBytes += bytes
    if (bytes > this.smallBytes) return false
    this.smallBytes -= bytes
    for (const row of rows) this.add(row)
    return true
  }

  /** Gives the part of the span that it has sent. */
  private addLoad({ from, to }: Span, { reverse, rows, bytes }: Omit<Load, 'from' | 'to'>): Span {
    const loaded = (this.loaded ??= new Set())
    let [rowsLeft, bytesLeft] = [rows ?? Infinity, bytes ?? Infinity]
    for (const row of this.state.scan(from, to, reverse)) {
      const [key, value] = row
      if (loaded.has(key)) this.readBytes += entryBytes(key, value)
      else this.add(row)
      if (!isAddedSince(value)) {
        loaded.add(key)
        rowsLeft--
        bytesLeft -= entryBytes(key, value)
      }
      if (rowsLeft === 0 || bytesLeft <= 0 || this.isOver)
        return reverse ? { from: key, to } : { from, to: justAfter(key) }
    }
    return { from, to }
  }
}

/** Sorted, and joined where they meet. */
function merged(spans: readonly Span[]): Span[] {
  const result: Span[] = []
  for (const span of spans.toSorted((a, b) => compareText(a.from, b.from))) {
    const last = result.at(-1)
    if (!last || last.to < span.from) result.push(span)
    else if (span.to > last.to) result[result.length - 1] = { from: last.from, to: span.to }
  }
  return result
}

export const isGap = (entry: readonly [string, unknown]): boolean => entry[0].startsWith(GAP)

/** The spans of stored keys of which some partition has not sent every row. */
export class Gaps {
  private readonly spans: Span[]
  private readonly ends: string[]

  constructor(entries: readonly Entry[]) {
    this.spans = merged(entries.map(([key, end]) => ({ from: key.slice(GAP.length), to: toBinary(end) })))
    this.ends = this.spans.map(({ to }) => to)
  }

  /** The part of a span that a scan can go through before it meets a gap. */
  knownPart({ from, to }: Span, reverse: boolean): Span {
    const { spans, ends } = this
    if (!reverse) {
      const gap = spans[lowerBound(ends, justAfter(from))]
      return !gap || gap.from >= to ? { from, to } : { from, to: gap.from > from ? gap.from : from }
    }
    const place = lowerBound(ends, to)
    if (spans[place] && spans[place].from < to) return { from: to, to }
    const gap = spans[place - 1]
    return gap && gap.to > from ? { from: gap.to, to } : { from, to }
  }

  has(key: string): boolean {
    return this.knownPart({ from: key, to: justAfter(key) }, false).to === key
  }
}

/** A state that holds the given entries and nothing else. They may come in any order. */
export class DeclaredView implements StateView {
  readonly gaps: Gaps | undefined
  private readonly values: Map<string, Uint8Array>
  private sortedKeys: string[] | undefined

  constructor(entries: readonly Entry[]) {
    this.values = new Map(entries)
    this.gaps = entries.some(isGap) ? new Gaps(entries.filter(isGap)) : undefined
  }

  get(key: string): Uint8Array | undefined {
    return this.values.get(key)
  }

  *scan(from: string, to: string, reverse = false): Iterable<Entry> {
    const keys = (this.sortedKeys ??= [...this.values.keys()].sort(compareText))
    const [start, end] = [lowerBound(keys, from), lowerBound(keys, to)]
    for (let step = 0; step < end - start; step++) {
      const key = keys[reverse ? end - 1 - step : start + step]!
      yield [key, this.values.get(key)!]
    }
  }
}

/**
 * Keeps a run's indexes in step with its rows, and looks rows up in them.
 *
 * An *entry* is a row of the index's own table, whose value is the key of the row that it stands for. It lies under
 * the index key, followed by the row's key unless the index is unique. Each row's *listing* names its entries. So
 * removing them needs neither the row's old value, nor the code of the version that made them.
 */
import { ByzgroveError, STATE_KEY_LIMIT } from '../../base/index.js'
import { binary, decode, encode, encodeValue, equalBytes, list, toBinary } from '../../codec/index.js'
import type { IndexDescription, TableDescription } from '../authoring/tables.js'
import { failure, INDEX_NOT_READY } from '../failure.js'
import { LIMITS } from '../limits.js'
import type { Extent } from '../routing/claims.js'
import { decodeKey, describeKey, encodeKey, type Key, type Span, splitStoredKey } from '../routing/keys.js'
import { isSelector, type KeyRange, spanOf } from '../routing/selectors.js'
import { READ, type Use, WRITE } from './discovery.js'
import type { Guard } from './guard.js'
import { extentsAfter, walkOf } from './pages.js'
import type { Rows, Walk } from './rows.js'
import type { IndexCursor, PageOptions } from './scope.js'

const listingCodec = list(binary(STATE_KEY_LIMIT), LIMITS.indexes)
/** Parts the two keys in an entry's. It sorts before any element, so entries are in the order of their index keys. */
const [SEPARATOR, AFTER_SEPARATOR] = ['\0', '\x01']

export interface IndexingHost {
  readonly rows: Rows
  /** See `Discovery`. */
  allows(extent: Extent, use: Use): boolean
  /** The rows of a table in these extents, which need not have been declared. */
  scan(prefix: string, extents: readonly Extent[], walk: Walk): Iterable<readonly [string, Uint8Array]>
}

interface IndexEntry {
  readonly index: IndexDescription
  readonly indexKey: string
  /** The key of the entry in the index's table. */
  readonly key: string
}

interface Change {
  readonly table: TableDescription
  readonly key: string
  readonly listed: readonly string[]
  readonly entries: readonly IndexEntry[]
}

const storedKeyOf = ({ index, key }: IndexEntry): string => index.prefix + key
const point = (from: string): Extent => ({ from, to: undefined })

export class Indexing {
  /** Whether a clash names both rows. A caller is not told whose the key is. */
  namesHolder = false
  /** The rows that have changed since the indexes were last brought up to date, by stored key. */
  private readonly changed = new Map<string, TableDescription>()

  constructor(
    private readonly guard: Guard,
    private readonly host: IndexingHost,
    private readonly unbuilt: readonly string[],
  ) {}

  onChanged(table: TableDescription, stored: string): void {
    this.changed.set(stored, table)
  }

  /** All old entries go before any new one comes, so that two rows can exchange a unique key. */
  flush(): void {
    const changes = Array.from(this.changed, ([stored, table]) => this.changeOf(table, stored))
    for (const change of changes) this.removeOld(change)
    for (const change of changes) this.addNew(change)
    this.changed.clear()
  }

  lookUp(
    table: TableDescription,
    name: string,
    match: Key | KeyRange,
    options: PageOptions<Key | IndexCursor> | undefined,
  ): IterableIterator<[Key, unknown]> {
    const { guard } = this
    const index = table.indexes.find((each) => each.name === name)
    if (!index) {
      const known = table.indexes.map((each) => each.name).join(', ') || 'none'
      return guard.fail(
        'unknown-index',
        `Table ${table.name} has no index ${JSON.stringify(String(name))}. It has ${known}.`,
      )
    }
    if (this.unbuilt.includes(index.table))
      guard.fail(INDEX_NOT_READY, `The index ${name} of table ${table.name} is still being built.`)
    const walk = walkOf(guard, options)
    let extents: readonly Extent[]
    try {
      extents = extentsAfter(
        extentsOf(index, match),
        this.cursorOf(index, match, options?.after),
        walk.reverse,
      )
    } catch (error) {
      return guard.rethrow(error)
    }
    this.flush()
    return this.rowsOf(table, this.host.scan(index.prefix, extents, walk))
  }

  private *rowsOf(
    table: TableDescription,
    entries: Iterable<readonly [string, Uint8Array]>,
  ): Generator<[Key, unknown]> {
    for (const [, pointer] of entries) {
      const key = toBinary(pointer)
      const bytes = this.readRow(table, key)
      if (bytes) yield [decodeKey(key), this.host.rows.decode(bytes)]
    }
  }

  private readRow({ prefix }: TableDescription, key: string): Uint8Array | undefined {
    return this.host.rows.read(prefix + key, this.host.allows(point(key), READ))
  }

  private cursorOf(
    index: IndexDescription,
    match: Key | KeyRange,
    after: Key | IndexCursor | undefined,
  ): string | undefined {
    if (after === undefined) return undefined
    const isBoth = typeof after === 'object' && after !== null && 'indexKey' in after
    if (isBoth) return this.entryKeyOf(index, encodeKey(after.indexKey), encodeKey(after.key))
    if (!isSelector(match)) return this.entryKeyOf(index, encodeKey(match), encodeKey(after))
    return this.guard.fail(
      'invalid-scan',
      `In ${this.guard.what}: to go on through a range of an index, give \`after\` as { indexKey, key }.`,
    )
  }

  private changeOf(table: TableDescription, stored: string): Change {
    const { rows } = this.host
    const key = stored.slice(table.prefix.length)
    const isClaimed = this.host.allows(point(key), WRITE)
    const listing = rows.read(table.listingPrefix + key, isClaimed)
    const value = rows.read(stored, isClaimed)
    const entries = value ? table.indexes.flatMap((index) => this.entryOf(index, key, value) ?? []) : []
    return { table, key, listed: listing ? decode(listingCodec, listing) : [], entries }
  }

  private entryOf(index: IndexDescription, key: string, value: Uint8Array): IndexEntry | undefined {
    const { guard } = this
    const { body, planner } = guard
    let given: unknown
    // An index key depends on its row alone.
    guard.body = guard.planner = undefined
    try {
      given = guard.synchronous(
        index.keyOf(this.host.rows.decode(value), decodeKey(key)),
        `The index ${index.name} in `,
      )
    } finally {
      guard.body = body
      guard.planner = planner
    }
    if (given === undefined || given === null) return undefined
    const indexKey = this.encodeIndexKey(index, given as Key)
    return { index, indexKey, key: this.entryKeyOf(index, indexKey, key) }
  }

  private entryKeyOf({ name, unique }: IndexDescription, indexKey: string, key: string): string {
    const entryKey = unique ? indexKey : indexKey + SEPARATOR + key
    if (entryKey.length <= LIMITS.keyBytes) return entryKey
    return this.guard.fail(
      'too-large',
      `In ${this.guard.what}: a row's key and its key in the index ${name} are over ${LIMITS.keyBytes} bytes together.`,
    )
  }

  private encodeIndexKey({ name }: IndexDescription, key: Key): string {
    try {
      return encodeKey(key)
    } catch (error) {
      if (!(error instanceof ByzgroveError)) return this.guard.rethrow(error)
      return this.guard.fail(error.code, `In ${this.guard.what}, for the index ${name}: ${error.message}`)
    }
  }

  private removeOld({ table, key, listed, entries }: Change): void {
    const { rows } = this.host
    for (const stored of listed) {
      if (entries.some((entry) => storedKeyOf(entry) === stored)) continue
      const isClaimed = this.host.allows(point(splitStoredKey(stored).key), WRITE)
      // While a unique index is built, another row may have taken over an entry that was out of date.
      const mayBeTaken = table.indexes.some(({ unique, prefix }) => unique && stored.startsWith(prefix))
      const holder = mayBeTaken ? rows.read(stored, isClaimed) : undefined
      if (!holder || toBinary(holder) === key) rows.write(stored, undefined)
    }
  }

  private addNew({ table, key, listed, entries }: Change): void {
    const { rows } = this.host
    const pointer = Buffer.from(key, 'latin1')
    for (const entry of entries) {
      const { unique } = entry.index
      const stored = storedKeyOf(entry)
      if (listed.includes(stored) && !(unique && this.unbuilt.includes(entry.index.table))) continue
      const isClaimed = this.host.allows(point(entry.key), WRITE)
      const holder = unique ? rows.read(stored, isClaimed) : undefined
      if (holder && !equalBytes(holder, pointer)) this.checkHolder(table, entry, key, toBinary(holder))
      rows.write(stored, pointer)
    }
    const listing = entries.map(storedKeyOf)
    if (listing.length !== listed.length || listing.some((stored, place) => stored !== listed[place]))
      rows.write(table.listingPrefix + key, listing.length > 0 ? encode(listingCodec, listing) : undefined)
  }

  /** Fails, unless the entry is left from before a migration changed the row that holds it. */
  private checkHolder(
    table: TableDescription,
    { index, indexKey }: IndexEntry,
    key: string,
    holder: string,
  ): void {
    if (this.unbuilt.includes(index.table)) {
      const value = this.readRow(table, holder)
      if (!value || this.entryOf(index, holder, value)?.indexKey !== indexKey) return
    }
    const what = `${describeKey(indexKey)} in the unique index ${index.name} of table ${table.name}`
    const message = this.namesHolder
      ? `Rows ${describeKey(holder)} and ${describeKey(key)} both have ${what}.`
      : `Another row already has ${what}.`
    const detail = encodeValue({ table: table.name, index: index.name, key: decodeKey(indexKey) })
    this.guard.stop({ ...failure('not-unique', message), detail })
  }
}

function extentsOf({ unique }: IndexDescription, match: Key | KeyRange): Extent[] {
  if (isSelector(match)) return [spanOf(match)].filter(({ from, to }: Span) => from < to)
  const key = encodeKey(match)
  return [unique ? { from: key, to: undefined } : { from: key + SEPARATOR, to: key + AFTER_SEPARATOR }]
}

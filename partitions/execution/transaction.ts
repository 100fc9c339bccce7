/** What a body can do with tables and timers, and which keys it may do that to. */
import { encode } from '../../codec/index.js'
import type { StateView } from '../../state/index.js'
import { type Application, MIGRATION, type Operation } from '../authoring/application.js'
import type { TableDescription } from '../authoring/tables.js'
import { levelTooLow } from '../failure.js'
import { TIMERS } from '../own-tables.js'
import { allow, type Claim, claimOn, type Extent, isClassClaim } from '../routing/claims.js'
import { decodeKey, describeKey, encodeKey, type Key, KEYS_END, type Span } from '../routing/keys.js'
import type { Partitioner } from '../routing/partitioner.js'
import { CLASSES, type KeyRange, spanOf } from '../routing/selectors.js'
import type { Load } from './declared.js'
import { Discovery, READ, READ_AND_WRITE, type Use, WRITE } from './discovery.js'
import type { Guard } from './guard.js'
import { Indexing } from './indexing.js'
import type { Entry, Invocation } from './invocation.js'
import { extentsAfter, walkOf } from './pages.js'
import { RunContext } from './run-context.js'
import { type Fetcher, Rows, type Walk } from './rows.js'
import { currentBody, type NewTimer, type OwnBody } from './running.js'
import type { Context, IndexCursor, PageOptions } from './scope.js'
import { isWaiting, timerRowCodec } from './timers.js'

export interface TransactionOptions {
  readonly application: Application
  readonly operation: Operation
  readonly partitioner: Partitioner
  readonly invocation: Invocation
  readonly view: StateView
  readonly writeLimitBytes: number
}

const EVERY_KEY: Span = { from: '', to: KEYS_END }
/** A command that discovers its keys may scan a range of any size, and leave off after a few rows. */
const FIRST_LOAD_BYTES = 32 * 1024

export class Transaction implements OwnBody, Fetcher {
  readonly rows: Rows
  usedContext = false
  /** These three are made when first needed, which for most runs is never. */
  discovery: Discovery | undefined = undefined
  private madeIndexing: Indexing | undefined = undefined
  private madeContext: Context | undefined = undefined
  private readonly declared: readonly Claim[]
  private timersSet = 0

  constructor(
    private readonly guard: Guard,
    private readonly options: TransactionOptions,
  ) {
    const { view, writeLimitBytes, invocation } = options
    this.declared = invocation.extension?.declared ?? invocation.claims
    this.rows = new Rows(guard, view, writeLimitBytes, this)
  }

  get firstLoadBytes(): number | undefined {
    return this.options.operation.discover ? FIRST_LOAD_BYTES : undefined
  }

  onLacking(load: Load): void {
    this.discover().onLacking(load)
  }

  get(table: string, key: Key): unknown {
    const bytes = this.read(this.table(table), this.encode(key))
    return bytes && this.rows.decode(bytes)
  }

  has(table: string, key: Key): boolean {
    return this.read(this.table(table), this.encode(key)) !== undefined
  }

  set(name: string, key: Key, value: unknown): void {
    const table = this.table(name)
    const encoded = this.encode(key)
    this.mayWrite(table, encoded, WRITE)
    this.write(table, encoded, this.guard.encode(value))
  }

  delete(name: string, key: Key): boolean {
    const table = this.table(name)
    const encoded = this.encode(key)
    const isPresent =
      this.rows.read(table.prefix + encoded, this.mayWrite(table, encoded, READ_AND_WRITE)) !== undefined
    if (isPresent) this.write(table, encoded, undefined)
    return isPresent
  }

  entries(
    name: string,
    range: KeyRange | undefined,
    options?: PageOptions<Key>,
  ): IterableIterator<[Key, unknown]> {
    const { guard } = this
    const table = this.table(name)
    if (options !== undefined) this.needsDataModel('A scan with options')
    const walk = walkOf(guard, options)
    const extents = this.extentsOf(table, range)
    const after = options?.after === undefined ? undefined : this.encode(options.after)
    const isClaimed = table.class === undefined ? undefined : this.mayUseClass(table, table.class, READ)
    return this.decoded(
      table,
      this.scan(table.prefix, extentsAfter(extents, after, walk.reverse), walk, isClaimed),
    )
  }

  by(
    name: string,
    index: string,
    match: Key | KeyRange,
    options?: PageOptions<Key | IndexCursor>,
  ): IterableIterator<[Key, unknown]> {
    const table = this.table(name)
    if (this.options.operation.kind === 'multicast')
      this.refuseIndexes(`looked a row of table ${name} up by an index`)
    return this.indexing.lookUp(table, index, match, options)
  }

  schedule(id: Key, { atMs, everyMs, request }: NewTimer): void {
    const { seed, caller } = this.options.invocation
    const key = this.encode(id)
    this.mayWriteTimer(key, WRITE)
    const token = `${seed} ${this.timersSet++}`
    const timer = { token, atMs, everyMs, isWaiting: true, failure: undefined, request, caller }
    this.rows.write(TIMERS + key, encode(timerRowCodec, timer))
  }

  cancel(id: Key): boolean {
    const key = this.encode(id)
    const row = this.rows.read(TIMERS + key, this.mayWriteTimer(key, READ_AND_WRITE))
    if (row) this.rows.write(TIMERS + key, undefined)
    return row !== undefined && isWaiting(row)
  }

  context(): Context {
    return (this.madeContext ??= new RunContext(this, this.options.invocation, (key) =>
      this.owns(this.encode(key)),
    ))
  }

  reindex(name: string, key: Key): void {
    const table = this.table(name)
    this.indexing.namesHolder = true
    this.indexing.onChanged(table, table.prefix + this.encode(key))
  }

  /** Call once the body has returned. */
  finish(): void {
    this.madeIndexing?.flush()
  }

  private get indexing(): Indexing {
    return (this.madeIndexing ??= new Indexing(
      this.guard,
      {
        rows: this.rows,
        allows: (extent, use) => this.allows(extent, use),
        scan: (prefix, extents, walk) => this.scan(prefix, extents, walk),
      },
      this.options.invocation.extension?.unbuilt ?? [],
    ))
  }

  private discover(): Discovery {
    return (this.discovery ??= new Discovery(this.guard, this.options.invocation))
  }

  /** Whether the claims cover something that need not have been declared. If not, the run has missed. */
  private allows(extent: Extent, use: Use): boolean {
    return allow(this.declared, extent, use.write) || this.discover().allows(extent, use)
  }

  private owns(encoded: string): boolean {
    return this.options.partitioner.ownerOfKey(encoded) === this.options.invocation.partition
  }

  /** A `@multicast` sees only its own partition's keys. */
  private isForeign(encoded: string): boolean {
    return this.options.operation.kind === 'multicast' && !this.owns(encoded)
  }

  private encode(key: Key): string {
    try {
      return encodeKey(key)
    } catch (error) {
      return this.guard.rethrow(error)
    }
  }

  private table(name: string): TableDescription {
    return (
      this.options.application.tables.get(name) ??
      this.guard.fail(
        'undeclared-table',
        `${this.guard.what} used table ${name}, which the application does not list. ` +
          'Create it in a class field, or add it to the `tables` option.',
      )
    )
  }

  private needsDataModel(feature: string): void {
    if (this.options.invocation.hasDataModel === false) this.guard.stop(levelTooLow(feature))
  }

  private refuseIndexes(deed: string): never {
    return this.guard.fail(
      'indexed-table',
      `${this.guard.what} ${deed}. An index spans partitions, so only a @command can do that.`,
    )
  }

  /** This and the next fail if the command had to declare it, and otherwise say whether it is claimed. */
  private mayUseClass(table: TableDescription, encoded: string, use: Use): boolean {
    const { write } = use
    const extent = { from: encoded, to: undefined }
    if (this.options.operation.discover) return this.allows(extent, use)
    if (allow(this.declared, extent, write)) return true
    const parts = describeKey(encoded.slice(CLASSES.from.length)).replace(/^\[|\]$/g, '')
    return this.guard.fail(
      'undeclared-key',
      `${this.guard.what} ${write ? 'wrote' : 'read'} table ${table.name} without declaring its class. ` +
        `List conflictClass(${parts}) in \`${write ? 'writes' : 'reads'}\`.`,
    )
  }

  private mayUseKey(table: string | undefined, encoded: string, use: Use): boolean {
    const { write } = use
    const claim = claimOn(this.declared, encoded)
    if (claim && (claim.write || !write)) return true
    if (this.options.operation.discover) return this.discover().allows({ from: encoded, to: undefined }, use)
    const key = describeKey(encoded)
    const deed =
      table === undefined
        ? `used the timer ${key}`
        : `${write ? 'wrote' : 'read'} key ${key} of table ${table}`
    return this.guard.fail(
      'undeclared-key',
      `${this.guard.what} ${deed}, which it ` +
        `${claim ? 'declared only for reading' : 'did not declare'}. List it in \`${write ? 'writes' : 'reads'}\`.`,
    )
  }

  private mayWriteTimer(encoded: string, use: Use): boolean {
    this.needsDataModel('A timer')
    return this.mayUseKey(undefined, encoded, use)
  }

  private mayWrite(table: TableDescription, encoded: string, use: Use): boolean {
    const { guard } = this
    if (this.options.invocation.extension?.snapshot !== undefined)
      guard.fail('not-a-read', `${guard.what} wrote to table ${table.name}, and a snapshot can only be read.`)
    if (table.class !== undefined) return this.mayUseClass(table, table.class, use)
    const isClaimed = this.mayUseKey(table.name, encoded, use)
    if (!this.isForeign(encoded)) return isClaimed
    return guard.fail(
      'foreign-key',
      `${guard.what} wrote key ${describeKey(encoded)}, which another partition holds. ` +
        'In a @multicast, check context().owns(key) first.',
    )
  }

  private read(table: TableDescription, encoded: string): Uint8Array | undefined {
    if (table.class !== undefined)
      return this.rows.read(table.prefix + encoded, this.mayUseClass(table, table.class, READ))
    const isClaimed = this.mayUseKey(table.name, encoded, READ)
    return this.rows.read(this.isForeign(encoded) ? undefined : table.prefix + encoded, isClaimed)
  }

  private write(table: TableDescription, encoded: string, bytes: Uint8Array | undefined): void {
    const stored = table.prefix + encoded
    this.rows.write(stored, bytes)
    const { kind, name } = this.options.operation
    // The indexes of a table that a migration has written are built again.
    if (table.indexes.length === 0 || name === MIGRATION) return
    if (kind === 'multicast') this.refuseIndexes(`wrote to table ${table.name}, which has indexes`)
    this.indexing.onChanged(table, stored)
  }

  private extentsOf(table: TableDescription, range: KeyRange | undefined): readonly Extent[] {
    const { guard, declared } = this
    const isFree = table.class !== undefined || this.options.operation.discover
    if (range === undefined) return isFree ? [EVERY_KEY] : declared.filter((claim) => !isClassClaim(claim))
    let span: Span
    try {
      span = spanOf(range)
    } catch (error) {
      return guard.rethrow(error)
    }
    if (isFree || allow(declared, span, false)) return span.from < span.to ? [span] : []
    return guard.fail(
      'undeclared-key',
      `${guard.what} scanned a range of table ${table.name} that it did not declare. List the range in \`reads\`.`,
    )
  }

  /** `isClaimed` is given for a table that is claimed as a whole. What is not claimed reads as empty. */
  private *scan(
    prefix: string,
    extents: readonly Extent[],
    walk: Walk,
    isClaimed?: boolean,
  ): Generator<Entry> {
    const { rows } = this
    const isRunning = (): boolean => currentBody('A table') === this
    for (const { from, to } of extents) {
      if (walk.left === 0) return
      if (!(isClaimed ?? this.allows({ from, to }, READ))) continue
      if (to !== undefined) {
        yield* rows.walk({ from: prefix + from, to: prefix + to }, walk, isRunning)
        continue
      }
      const bytes = this.isForeign(from) ? undefined : rows.read(prefix + from)
      if (!bytes) continue
      walk.left--
      yield [prefix + from, bytes]
    }
  }

  private *decoded({ prefix }: TableDescription, entries: Iterable<Entry>): Generator<[Key, unknown]> {
    for (const [stored, bytes] of entries) yield [decodeKey(stored, prefix.length), this.rows.decode(bytes)]
  }
}

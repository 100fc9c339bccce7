/** One run's view of the tables: the declared keys, with the run's own writes laid over them. */
import { type SortedMap, sortedMap } from '../../base/index.js'
import { decodeValue, encodeValue } from '../../codec/index.js'
import type { StateView } from '../../state/index.js'
import type { Application, TableDescription } from '../authoring/application.js'
import { entryBytes } from '../limits.js'
import { type Claim, claimOn, coverSpan, isClassClaim } from '../routing/claims.js'
import { decodeKey, describeKey, encodeKey, type Key, KEYS_END, type Span } from '../routing/keys.js'
import type { Partitioner } from '../routing/partitioner.js'
import { CLASSES, type KeyRange, spanOf } from '../routing/selectors.js'
import type { Guard } from './guard.js'
import type { Entry, Invocation } from './invocation.js'
import { RunContext } from './run-context.js'
import { type Body, currentBody } from './running.js'
import type { Context } from './scope.js'
import { chargeTable } from './steps.js'

export interface TransactionOptions {
  readonly application: Application
  readonly partitioner: Partitioner
  readonly invocation: Invocation
  readonly view: StateView
  /** True for a `@multicast`, which sees only its own partition's keys. */
  readonly ownKeysOnly: boolean
  readonly writeLimitBytes: number
}

export class Transaction implements Body {
  readonly writes = new Map<string, Uint8Array | undefined>()
  usedContext = false
  /** True once reading the state has thrown `interruption`. The run then has no outcome. */
  interrupted = false
  interruption: unknown = undefined
  private writtenBytes = 0
  /** The keys of `writes` in order, kept from the first scan that needs them. */
  private written: SortedMap<undefined> | undefined = undefined
  private madeContext: Context | undefined = undefined

  constructor(
    private readonly guard: Guard,
    private readonly options: TransactionOptions,
  ) {}

  get(table: string, key: Key): unknown {
    const bytes = this.read(this.locate(table, key, false))
    return bytes && this.decode(bytes)
  }

  has(table: string, key: Key): boolean {
    return this.read(this.locate(table, key, false)) !== undefined
  }

  set(table: string, key: Key, value: unknown): void {
    const stored = this.locate(table, key, true)!
    let bytes: Uint8Array
    try {
      bytes = encodeValue(value)
    } catch (error) {
      this.guard.rethrow(error)
    }
    this.write(stored, bytes)
  }

  delete(table: string, key: Key): boolean {
    const stored = this.locate(table, key, true)!
    const present = this.read(stored) !== undefined
    if (present) this.write(stored, undefined)
    return present
  }

  entries(name: string, range: KeyRange | undefined): IterableIterator<[Key, unknown]> {
    const table = this.table(name)
    const { claims } = this.options.invocation
    let span: Span = { from: '', to: KEYS_END }
    try {
      if (range !== undefined) span = spanOf(range)
    } catch (error) {
      this.guard.rethrow(error)
    }
    if (table.class !== undefined) this.checkClass(table, table.class, false)
    else if (range === undefined)
      return this.walk(
        table,
        claims.filter((claim) => !isClassClaim(claim)),
      )
    else if (!coverSpan(claims, span.from, span.to)) {
      this.guard.fail(
        'undeclared-key',
        `${this.guard.what} scanned a range of table ${name} that it did not declare. List the range in \`reads\`.`,
      )
    }
    return this.walk(table, span.from < span.to ? [span] : [])
  }

  context(): Context {
    return (this.madeContext ??= new RunContext(this, this.options.invocation, (key) =>
      this.owns(this.encode(key)),
    ))
  }

  private owns(encoded: string): boolean {
    return this.options.partitioner.ownerOfKey(encoded) === this.options.invocation.partition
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

  private checkClass(table: TableDescription, encoded: string, write: boolean): void {
    const claim = claimOn(this.options.invocation.claims, encoded)
    if (claim && (claim.write || !write)) return
    const parts = describeKey(encoded.slice(CLASSES.from.length)).replace(/^\[|\]$/g, '')
    this.guard.fail(
      'undeclared-key',
      `${this.guard.what} ${write ? 'wrote' : 'read'} table ${table.name} without declaring its class. ` +
        `List conflictClass(${parts}) in \`${write ? 'writes' : 'reads'}\`.`,
    )
  }

  /** The stored key, if the body may touch it. `undefined` for a read of another partition's key. */
  private locate(name: string, key: Key, write: boolean): string | undefined {
    const table = this.table(name)
    const encoded = this.encode(key)
    if (table.class !== undefined) {
      this.checkClass(table, table.class, write)
      return table.prefix + encoded
    }
    const claim = claimOn(this.options.invocation.claims, encoded)
    if (!claim || (write && !claim.write)) {
      this.guard.fail(
        'undeclared-key',
        `${this.guard.what} ${write ? 'wrote' : 'read'} key ${describeKey(encoded)} of table ${name}, which it ` +
          `${claim ? 'declared only for reading' : 'did not declare'}. List it in \`${write ? 'writes' : 'reads'}\`.`,
      )
    }
    if (!this.options.ownKeysOnly || this.owns(encoded)) return table.prefix + encoded
    if (!write) return undefined
    return this.guard.fail(
      'foreign-key',
      `${this.guard.what} wrote key ${describeKey(encoded)}, which another partition holds. ` +
        'In a @multicast, check context().owns(key) first.',
    )
  }

  private read(stored: string | undefined): Uint8Array | undefined {
    const bytes = stored === undefined ? undefined : this.find(stored)
    chargeTable((stored?.length ?? 0) + (bytes?.length ?? 0))
    return bytes
  }

  private find(stored: string): Uint8Array | undefined {
    if (this.writes.size > 0 && this.writes.has(stored)) return this.writes.get(stored)
    try {
      return this.options.view.get(stored)
    } catch (error) {
      // No call here or in the like places below: the error may be that the stack is full.
      if (!this.interrupted) this.interruption = error
      this.interrupted = true
      throw error
    }
  }

  private decode(bytes: Uint8Array): unknown {
    try {
      return decodeValue(bytes)
    } catch (error) {
      if (!this.interrupted) this.interruption = error
      this.interrupted = true
      throw error
    }
  }

  private write(stored: string, bytes: Uint8Array | undefined): void {
    const { writes } = this
    chargeTable(stored.length + (bytes?.length ?? 0))
    if (writes.size > 0 && writes.has(stored)) this.writtenBytes -= entryBytes(stored, writes.get(stored))
    this.writtenBytes += entryBytes(stored, bytes)
    if (this.writtenBytes > this.options.writeLimitBytes) {
      this.guard.fail(
        'too-large',
        `${this.guard.what} wrote over ${this.options.writeLimitBytes} bytes. Split the work into several calls.`,
      )
    }
    writes.set(stored, bytes)
    this.written?.set(stored, undefined)
  }

  private writtenBetween(from: string, to: string): string[] {
    if (this.writes.size === 0) return []
    if (!this.written) {
      this.written = sortedMap()
      for (const key of this.writes.keys()) this.written.set(key, undefined)
    }
    return this.written.getRange(from, to, false).map(([key]) => key)
  }

  /** Changes made during the walk show, except that a key added inside the current span is skipped. */
  private *walk(table: TableDescription, spans: readonly Omit<Claim, 'write'>[]): Generator<[Key, unknown]> {
    const { prefix } = table
    for (const { from, to } of spans) {
      if (to === undefined) {
        const foreign = this.options.ownKeysOnly && !this.owns(from)
        const bytes = foreign ? undefined : this.read(prefix + from)
        if (bytes) yield [decodeKey(from), this.decode(bytes)]
        continue
      }
      const own = this.writtenBetween(prefix + from, prefix + to)
      chargeTable(own.length)
      const cursor = new Cursor(this, this.options.view, prefix + from, prefix + to)
      let entry = cursor.next()
      for (let place = 0; entry || place < own.length;) {
        if (currentBody('A table') !== this) return
        let stored: string
        let bytes: Uint8Array | undefined
        if (entry && (place === own.length || entry[0] <= own[place]!)) {
          stored = entry[0]
          bytes = this.writes.size > 0 && this.writes.has(stored) ? this.writes.get(stored) : entry[1]
          if (place < own.length && stored === own[place]) place++
          entry = cursor.next()
        } else {
          stored = own[place++]!
          bytes = this.writes.get(stored)
        }
        chargeTable(stored.length + (bytes?.length ?? 0))
        if (bytes) yield [decodeKey(stored, prefix.length), this.decode(bytes)]
      }
    }
  }
}

/** A scan of the state whose errors interrupt the transaction. */
class Cursor {
  private iterator: Iterator<Entry> | undefined

  constructor(
    private readonly transaction: Transaction,
    private readonly view: StateView,
    private readonly from: string,
    private readonly to: string,
  ) {}

  next(): Entry | undefined {
    try {
      this.iterator ??= this.view.scan(this.from, this.to)[Symbol.iterator]()
      const step = this.iterator.next()
      return step.done ? undefined : step.value
    } catch (error) {
      if (!this.transaction.interrupted) this.transaction.interruption = error
      this.transaction.interrupted = true
      throw error
    }
  }
}

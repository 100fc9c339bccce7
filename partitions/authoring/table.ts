import { currentBody, running } from '../execution/running.js'
import type { IndexCursor, PageOptions } from '../execution/scope.js'
import type { Key } from '../routing/keys.js'
import type { ConflictClass, KeyRange } from '../routing/selectors.js'

/** A replicated ordered map. Values are copied in and out, so store a changed value again with `set`. */
export interface Table<V, K extends Key = Key> {
  readonly name: string
  get(key: K): V | undefined
  has(key: K): boolean
  set(key: K, value: V): void
  /** Returns whether the key was there. */
  delete(key: K): boolean
  /** In key order. The range must have been declared. Without one: all the declared keys and ranges. */
  entries(range?: KeyRange): IterableIterator<[K, V]>
  /** One page of that. */
  entries(range: KeyRange | undefined, options: PageOptions<K> | undefined): IterableIterator<[K, V]>
  /** The rows that have this key in an index, or a key in this range, in the order of that key and then of their own. */
  by(
    index: string,
    match: Key | KeyRange,
    options?: PageOptions<K | IndexCursor<K>>,
  ): IterableIterator<[K, V]>
}

/** A way to find a table's rows by what they hold. */
export interface IndexOptions<V, K extends Key = Key> {
  /** A pure function of the row. One for which it gives `undefined` or `null` is left out of the index. */
  readonly key: (value: V, key: K) => Key | null | undefined
  /** A command that would give two rows one key fails with `not-unique`. */
  readonly unique?: boolean
}

/** Settings of a {@link table} whose rows can also be found by what they hold. */
export interface IndexedTableOptions<V, K extends Key = Key> {
  /** By name. The name identifies the stored index, so give it another if its key changes. */
  readonly indexes: Readonly<Record<string, IndexOptions<V, K>>>
}

/** Settings of a {@link table}. */
export interface TableOptions {
  /** Makes the table reachable only, and as a whole, by declaring this conflict class. */
  readonly class?: string | ConflictClass
}

const TABLE = Symbol.for('byzgrove.table')

/** Holds no data: each call goes to the command that is running. */
export class TableHandle implements Table<unknown> {
  constructor(
    readonly name: string,
    readonly options: (TableOptions & { readonly indexes?: unknown }) | undefined,
  ) {}

  get(key: Key): unknown {
    return currentBody('A table').get(this.name, key)
  }

  has(key: Key): boolean {
    return currentBody('A table').has(this.name, key)
  }

  set(key: Key, value: unknown): void {
    currentBody('A table').set(this.name, key, value)
  }

  delete(key: Key): boolean {
    return currentBody('A table').delete(this.name, key)
  }

  entries(range?: KeyRange, options?: PageOptions<Key>): IterableIterator<[Key, unknown]> {
    return currentBody('A table').entries(this.name, range, options)
  }

  by(
    index: string,
    match: Key | KeyRange,
    options?: PageOptions<Key | IndexCursor>,
  ): IterableIterator<[Key, unknown]> {
    return currentBody('A table').by(this.name, index, match, options)
  }
}

Object.defineProperty(TableHandle.prototype, TABLE, { value: true })

/** Also true of a table made by another copy of the package. */
export const isTable = (value: unknown): value is TableHandle =>
  typeof value === 'object' && value !== null && TABLE in value

/**
 * Declares a table, the only place where state lives. Put it in a class field, or list it in the
 * application's `tables`. Its name identifies the stored data, so keep it from version to version.
 */
export function table<V, K extends Key = Key>(name: string, options?: TableOptions): Table<V, K>
/** Declares a table with indexes. */
export function table<V, K extends Key = Key>(name: string, options: IndexedTableOptions<V, K>): Table<V, K>
export function table<V, K extends Key>(
  name: string,
  options?: TableOptions | IndexedTableOptions<V, K>,
): Table<V, K> {
  const handle = new TableHandle(name, options)
  running.created?.push(handle)
  return handle as Table<unknown> as Table<V, K>
}

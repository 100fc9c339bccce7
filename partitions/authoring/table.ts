import { currentBody, running } from '../execution/running.js'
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
    readonly options: TableOptions | undefined,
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

  entries(range?: KeyRange): IterableIterator<[Key, unknown]> {
    return currentBody('A table').entries(this.name, range)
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
export function table<V, K extends Key = Key>(name: string, options?: TableOptions): Table<V, K> {
  const handle = new TableHandle(name, options)
  running.created?.push(handle)
  return handle as Table<unknown> as Table<V, K>
}

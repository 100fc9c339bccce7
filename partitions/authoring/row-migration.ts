import { running } from '../execution/running.js'
import type { Key } from '../routing/keys.js'
import { TableHandle } from './table.js'

/** Starts the name of the operation that migrates one row of a table, which the table's name ends. */
export const ROW_MIGRATION = '@row-migration/'

/** The body of that operation. Its one argument is the row's key. */
export function rowBody(table: string, migrate: (key: Key, value: unknown) => unknown): (key: Key) => void {
  const rows = new TableHandle(table, undefined)
  return function (this: unknown, key) {
    // A call may have deleted the row since it was listed.
    if (!rows.has(key) || migrate.call(this, key, rows.get(key)) === undefined) return
    running.scope!.fail(
      'application-error',
      `The row migration of ${table} returned a value, which would not be stored. Call set, and return nothing.`,
    )
  }
}

/** Looks at the rows that Byzgrove keeps for itself. */
import { decodeValue, toBinary } from '../../../codec/index.js'
import { decodeKey, encodeKey, type Key, KEYS_END, TIMERS } from '../../../partitions/index.js'
import type { Ledger } from '../ledger.js'
import { foremostOf } from '../readers/reader.js'
import { Violation } from '../violation.js'

export const areIndexesBuilt = (ledger: Ledger): boolean =>
  [...ledger.logs.keys()].every((group) => foremostOf(ledger, group)?.machine.unbuiltIndexes.length === 0)

export const areTimersOver = (ledger: Ledger): boolean =>
  [...ledger.logs.keys()].every((group) => {
    const state = foremostOf(ledger, group)?.state
    return state && [...state.scan(TIMERS, TIMERS + KEYS_END)].length === 0
  })

/** The indexes must hold an entry for each row that calls for one, and nothing else. Call it with the cluster at rest. */
export function checkIndexes(ledger: Ledger): void {
  const groups = [...ledger.logs.keys()].map((group) => foremostOf(ledger, group)!)
  const rowsUnder = (prefix: string): [string, Uint8Array][] =>
    groups.flatMap(({ state }) =>
      Array.from(state.scan(prefix, prefix + KEYS_END), ([key, value]): [string, Uint8Array] => [
        key.slice(prefix.length),
        value,
      ]),
    )
  for (const table of groups[0]!.machine.application.tables.values()) {
    for (const { name, prefix, unique, keyOf } of table.indexes) {
      const wanted = rowsUnder(table.prefix).flatMap(([key, value]) => {
        const indexKey = keyOf(decodeValue(value), decodeKey(key)) as Key | undefined
        return indexKey === undefined
          ? []
          : JSON.stringify([encodeKey(indexKey) + (unique ? '' : `\0${key}`), key])
      })
      const held = rowsUnder(prefix).map(([key, row]) => JSON.stringify([key, toBinary(row)]))
      if (held.sort().join() !== wanted.sort().join())
        throw new Violation(
          'indexes',
          `${name} has ${held.length} entries, which are not the ${wanted.length} that the rows call for`,
        )
    }
  }
}

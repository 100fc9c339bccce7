/** The state as it was when a snapshot was taken: the rows as they are, under the old values of those that have changed. */
import { comesFirst } from '../../base/index.js'
import type { StateView, WritableState } from '../../state/index.js'
import { pastOf } from '../own-tables.js'
import type { Entry } from './invocation.js'

/** An old value is kept after this byte. Nothing at all is kept for a row that was absent. */
const PRESENT = Uint8Array.of(1)
const ABSENT = new Uint8Array(0)

const valueIn = (kept: Uint8Array): Uint8Array | undefined =>
  kept.length === 0 ? undefined : kept.subarray(1)

/** Call before a row is written while the snapshot lasts. */
export function keepPast(state: WritableState, snapshot: number, key: string): void {
  const keptAt = pastOf(snapshot) + key
  if (state.get(keptAt)) return
  const value = state.get(key)
  state.set(keptAt, value ? Buffer.concat([PRESENT, value]) : ABSENT)
}

/** Whether a scan of the past has given a key that then had no row. No row's value is empty. */
export const isAddedSince = (value: Uint8Array): boolean => value.length === 0

/**
 * An old value is written only with its row, so the claims that guard a row's reader guard both. A scan also gives the
 * keys that have been added since, of which there may be any number, so that its reader can bound its work.
 */
export function pastState(state: StateView, snapshot: number): StateView {
  const past = pastOf(snapshot)
  return {
    get(key) {
      const kept = state.get(past + key)
      return kept ? valueIn(kept) : state.get(key)
    },
    *scan(from, to, reverse = false) {
      const rows = state.scan(from, to, reverse)[Symbol.iterator]()
      let row = rows.next().value as Entry | undefined
      for (const [keptAt, kept] of state.scan(past + from, past + to, reverse)) {
        const key = keptAt.slice(past.length)
        for (; row && !comesFirst(key, row[0], reverse); row = rows.next().value as Entry | undefined)
          if (row[0] !== key) yield row
        yield [key, valueIn(kept) ?? ABSENT]
      }
      for (; row; row = rows.next().value as Entry | undefined) yield row
    },
  }
}

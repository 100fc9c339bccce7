import { encodeEntries } from '../../byzcast/index.js'
import type { MachineView } from '../../machine/index.js'
import { KEYS_END } from '../../partitions/index.js'
import type { StateView } from '../../state/index.js'

/** Every row of every table, as bytes that can be compared. */
export function rowsOf({ application }: MachineView, state: StateView): Uint8Array {
  const tables = [...application.tables.values()]
  return encodeEntries(tables.flatMap(({ prefix }) => [...state.scan(prefix, prefix + KEYS_END)]))
}

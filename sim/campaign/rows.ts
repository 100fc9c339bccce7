import { encodeEntries } from '../../byzcast/index.js'
import type { StateView } from '../../state/index.js'

/** Every row of every table, Byzgrove's own included, as bytes that can be compared. */
export const rowsOf = (state: StateView): Uint8Array => encodeEntries(state.scan('\x01', '\xff'))

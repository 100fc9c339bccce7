/** Where the state keeps the settler. At protocol level 1 it has only unsettled commands. */
import { parkingCodec, passingCodec, type SettlerRecords, unsettledCodec } from '../byzcast/index.js'
import { type Codec, encode } from '../codec/index.js'
import type { StateView, WritableState } from '../state/index.js'
import { recordsUnder, setRecord, systemKey } from './keys.js'

export const loadSettler = (state: StateView): SettlerRecords => ({
  unsettled: recordsUnder(state, systemKey('slot'), unsettledCodec),
  parking: recordsUnder(state, systemKey('parking'), parkingCodec)[0],
  passing: recordsUnder(state, systemKey('passing'), passingCodec)[0],
})

export const unsettledKeysOf = ({ unsettled }: SettlerRecords): string[] =>
  unsettled.map(({ command }) => systemKey('slot', command.id))

/** `lastKeys` are those of the unsettled commands that the state holds now. */
export function saveSettler(
  state: WritableState,
  records: SettlerRecords,
  lastKeys: readonly string[],
): void {
  const { unsettled, parking, passing } = records
  for (const key of lastKeys) setRecord(state, key, undefined)
  for (const record of unsettled)
    setRecord(state, systemKey('slot', record.command.id), encode(unsettledCodec, record))
  replace(state, systemKey('parking'), parkingCodec, parking)
  replace(state, systemKey('passing'), passingCodec, passing)
}

function replace<T>(state: WritableState, key: string, codec: Codec<T>, record: T | undefined): void {
  if (record || state.get(key)) setRecord(state, key, record && encode(codec, record))
}

/** Where the machine's own records lie in its state. Keys that start with NUL form the system lane. */
import { type Codec, decode } from '../codec/index.js'
import type { StateView, WritableState } from '../state/index.js'

export type Family =
  | 'machine'
  | 'directory'
  | 'session'
  // Unsettled commands.
  | 'slot'
  | 'channel'
  | 'parcel'
  | 'handover'
  | 'agenda'
  | 'task'
  | 'feed'
  | 'change'
  | 'cut'
  // From protocol level 2 on.
  | 'settings'
  | 'tried'
  | 'sweep'
  | 'clock'
  // Sessions that have ended, and the ids up to which those may be forgotten.
  | 'ended'
  | 'floor'
  | 'indexes'
  | 'snapshots'
  | 'parking'
  | 'passing'
  // By when they fall due: timers, delayed follow-ups, and the answers kept for idempotency keys.
  | 'due'
  | 'delayed'
  | 'expiry'

const part = (value: string | number): string =>
  typeof value === 'number' ? value.toString(16).padStart(14, '0') : value

export const systemKey = (family: Family, ...path: (string | number)[]): string =>
  `\0${[family, ...path.map(part)].join('/')}/`

/** A record can outgrow what one key may hold. It then goes on under further keys, which sort next. */
const PIECE_BYTES = 4 * 1024 * 1024
const pieceKey = (key: string, piece: number): string => (piece === 0 ? key : `${key}+${part(piece)}`)

/** For records whose size has no small bound. `undefined` removes one. */
export function setRecord(state: WritableState, key: string, record: Uint8Array | undefined): void {
  let piece = 0
  do state.set(pieceKey(key, piece), record?.subarray(piece * PIECE_BYTES, (piece + 1) * PIECE_BYTES))
  while (++piece * PIECE_BYTES < (record?.length ?? 0))
  for (; state.get(pieceKey(key, piece)); piece++) state.set(pieceKey(key, piece), undefined)
}

/** The records under a key, in order. */
export function recordsUnder<T>(state: StateView, prefix: string, codec: Codec<T>): T[] {
  const records: Uint8Array[][] = []
  for (const [key, piece] of state.scan(prefix, `${prefix}\xff`)) {
    if (key.endsWith('/')) records.push([piece])
    else records.at(-1)!.push(piece)
  }
  return records.map((pieces) => decode(codec, pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces)))
}

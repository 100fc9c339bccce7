/** Where the replica's own records lie in its state. Keys that start with NUL form the system lane. */
import { type Codec, decode } from '../codec/index.js'
import type { StateView } from '../partitions/index.js'

type Family =
  | 'machine'
  | 'directory'
  | 'session'
  | 'slot'
  | 'channel'
  | 'parcel'
  | 'handover'
  | 'agenda'
  | 'task'
  | 'feed'
  | 'change'
  | 'cut'

const part = (value: string | number): string =>
  typeof value === 'number' ? value.toString(16).padStart(14, '0') : value

export const systemKey = (family: Family, ...path: (string | number)[]): string =>
  `\0${[family, ...path.map(part)].join('/')}/`

/** The records under a key, in order. */
export function recordsUnder<T>(state: StateView, prefix: string, codec: Codec<T>): T[] {
  return Array.from(state.scan(prefix, `${prefix}\xff`), ([, value]) => decode(codec, value))
}

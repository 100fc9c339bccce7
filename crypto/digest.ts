import { hash } from 'node:crypto'
import { type Codec, fixed } from '../codec/index.js'

export const DIGEST_BYTES = 32
export const digestCodec: Codec<Uint8Array> = fixed(DIGEST_BYTES)

/** SHA-256. */
export function digestOf(bytes: Uint8Array): Uint8Array {
  // Asking for a string and copying it into the shared pool avoids an allocation outside the heap.
  return Buffer.from(hash('sha256', bytes, 'binary'), 'latin1')
}

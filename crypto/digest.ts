import { createHash, hash } from 'node:crypto'
import { type Codec, fixed } from '../codec/index.js'

export const DIGEST_BYTES = 32
export const digestCodec: Codec<Uint8Array> = fixed(DIGEST_BYTES)

/** SHA-256. */
export function digestOf(bytes: Uint8Array): Uint8Array {
  // Asking for a string and copying it into the shared pool avoids an allocation outside the heap.
  return Buffer.from(hash('sha256', bytes, 'binary'), 'latin1')
}

/** The digest of these bytes joined, for when they are too many to copy. */
export function digestOfParts(parts: Iterable<Uint8Array>): Uint8Array {
  const running = createHash('sha256')
  for (const part of parts) running.update(part)
  return running.digest()
}

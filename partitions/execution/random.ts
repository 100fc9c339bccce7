// Not the folder's index, which would load the signature library into every worker thread.
import { DIGEST_BYTES, digestOf } from '../../crypto/digest.js'

/** Numbers in [0, 1): SHA-256 of the seed and a counter, 53 bits from every eight bytes. */
export function seededRandom(seed: string): () => number {
  let block: DataView | undefined
  let blocks = 0
  let offset = DIGEST_BYTES
  return () => {
    if (!block || offset === DIGEST_BYTES) {
      const digest = digestOf(Buffer.from(`byzgrove random ${blocks++} ${seed}`, 'latin1'))
      block = new DataView(digest.buffer, digest.byteOffset, DIGEST_BYTES)
      offset = 0
    }
    offset += 8
    return (block.getUint32(offset - 8) * 2 ** 21 + (block.getUint32(offset - 4) >>> 11)) / 2 ** 53
  }
}

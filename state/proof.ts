/**
 * Proofs of a key's value or absence. A proof is the records that a lookup reads, in the order it
 * reads them: the nodes from the root to the leaf, then any pieces of the value.
 *
 *     proof  list of bytes                                              (as in codec/schema.ts)
 *
 * Checking one is the same lookup, with each record held against the digest in the one before.
 */
import { asBuffer, bytes, copyBytes, encode, list, MalformedError, tryDecode } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import { decodeRoots, laneOf, type LaneRoots } from './lanes.js'
import { isWellFormed, type Load, namesDigest, PIECE_BYTES } from './node.js'
import { lookup } from './tree.js'

/** More than the tallest tree and the pieces of the largest value together. */
const PROOF_RECORDS = 96

const proofCodec = list(bytes(PIECE_BYTES), PROOF_RECORDS)

export function makeProof(lanes: LaneRoots, key: string, loads: readonly Load[]): Uint8Array {
  const lane = laneOf(key)
  const read: Buffer[] = []
  lookup(lanes[lane]!, key, (holder, at) => {
    read.push(loads[lane]!(holder, at))
    return read.at(-1)!
  })
  return encode(proofCodec, read)
}

/**
 * What `key` holds in the checkpoint with these roots, or `undefined` if the proof does not show it.
 * The caller must check that the roots are certified.
 */
export function verifyProof(
  roots: Uint8Array,
  key: string,
  proof: Uint8Array,
): { value: Uint8Array | undefined } | undefined {
  const lanes = decodeRoots(roots)
  const records = tryDecode(proofCodec, proof)
  if (!lanes || !records) return undefined
  let used = 0
  const loadPiece: Load = (holder, at) => {
    const record = records[used++]
    if (record && namesDigest(holder, at, digestOf(record))) return asBuffer(record)
    throw new MalformedError('a record does not match its digest')
  }
  const loadNode: Load = (holder, at) => {
    const node = loadPiece(holder, at)
    if (isWellFormed(node)) return node
    throw new MalformedError('a record is not a node')
  }
  try {
    const value = lookup(lanes[laneOf(key)]!, key, loadNode, loadPiece)
    return used === records.length ? { value: value && copyBytes(value) } : undefined
  } catch (error) {
    if (error instanceof MalformedError) return undefined
    throw error
  }
}

/**
 * The two messages of state transfer, in the terms of codec/schema.ts.
 *
 *     request   position:uint  list of (lane:uint  id:uint)
 *     response  SHA-256 of the request  list of bytes
 *
 * The response has one item for each record asked for, empty where the peer has none to give. The
 * position asks the peer to keep that checkpoint for a while. Naming a request by its digest means
 * that an answer from before a restart can never be taken for a wrong answer to a new request.
 */
import type { Store } from '../base/index.js'
import { bytes, encode, type Infer, list, NO_BYTES, struct, uint } from '../codec/index.js'
import { digestCodec, digestOf } from '../crypto/index.js'
import { LANE_COUNT } from './lanes.js'
import { PIECE_BYTES } from './node.js'
import { recordKey } from './records.js'

export const REQUEST_RECORDS = 128
/** A requester asks for about half of this, so only a hostile one finds records left out. */
const RESPONSE_BYTES = 2 * PIECE_BYTES

export const requestCodec = struct({
  position: uint,
  records: list(struct({ lane: uint, id: uint }), REQUEST_RECORDS),
})

export const responseCodec = struct({
  request: digestCodec,
  records: list(bytes(PIECE_BYTES), REQUEST_RECORDS),
})

export type TransferRequest = Infer<typeof requestCodec>

export const namesLanes = (request: TransferRequest): boolean =>
  request.records.every(({ lane }) => lane < LANE_COUNT)

/** Records go out unchecked: the requester holds their digests, and must check them anyway. */
export function answer(disk: Store, request: TransferRequest, encoded: Uint8Array): Uint8Array {
  let room = RESPONSE_BYTES
  const records = request.records.map(({ lane, id }) => {
    const record = room > 0 ? disk.get(recordKey(lane, id)) : undefined
    if (!record) return NO_BYTES
    room -= record.length
    return room >= 0 && record.length <= PIECE_BYTES ? record : NO_BYTES
  })
  return encode(responseCodec, { request: digestOf(encoded), records })
}

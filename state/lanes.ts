/**
 * Which lane holds a key, and the vector of lane roots that replicas sign.
 *
 *     roots  root × 9                      (data-0 to data-7, then system)
 *     root   reference  nextId:u48         (an empty lane's reference is all zeros)
 *
 * Record ids count up from 1 in each lane and are never reused. The counter is certified with the
 * root, so that a replica that restarts or fetches its state goes on to number records as its peers do.
 */
import { asBuffer, copyBytes, equalBytes } from '../codec/index.js'
import { ID_BYTES, idAt, REFERENCE_BYTES } from './node.js'

const DATA_LANE_BITS = 3
export const SYSTEM_LANE = 2 ** DATA_LANE_BITS
export const LANE_COUNT = SYSTEM_LANE + 1
/** Keys below this one are the replica's own records. */
export const FIRST_DATA_KEY = '\x01'

const ROOT_BYTES = REFERENCE_BYTES + ID_BYTES
/** The most bytes in an encoded vector of lane roots. */
export const ROOTS_LIMIT: number = LANE_COUNT * ROOT_BYTES

/** One encoded root per lane. */
export type LaneRoots = readonly Buffer[]

export const isDataKey = (key: string): boolean => key.length > 0 && key.charCodeAt(0) > 0

/** FNV-1a, multiplied once more so that the last byte reaches the top bits. */
export function laneOf(key: string): number {
  if (!isDataKey(key)) return SYSTEM_LANE
  let hash = 0x811c9dc5 | 0
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193)
  return Math.imul(hash, 0x9e3779b1) >>> (32 - DATA_LANE_BITS)
}

export const laneName = (lane: number): string => (lane === SYSTEM_LANE ? 'system' : `data-${lane}`)

export const isEmptyRoot = (root: Buffer): boolean => idAt(root, 0) === 0
export const nextIdOf = (root: Buffer): number => idAt(root, REFERENCE_BYTES)

export function makeRoot(reference: Uint8Array | undefined, nextId: number): Buffer {
  const root = Buffer.alloc(ROOT_BYTES)
  if (reference) root.set(reference)
  root.writeUIntBE(nextId, REFERENCE_BYTES, ID_BYTES)
  return root
}

export const EMPTY_LANES: LaneRoots = Array.from({ length: LANE_COUNT }, () => makeRoot(undefined, 1))

export const encodeRoots = (lanes: LaneRoots): Uint8Array => Buffer.concat(lanes)

const rootIn = (roots: Uint8Array, lane: number): Uint8Array =>
  roots.subarray(lane * ROOT_BYTES, (lane + 1) * ROOT_BYTES)

export function decodeRoots(roots: Uint8Array): LaneRoots | undefined {
  if (roots.length !== ROOTS_LIMIT) return undefined
  const copy = copyBytes(roots)
  return EMPTY_LANES.map((_, lane) => asBuffer(rootIn(copy, lane)))
}

/** The names of the lanes in which two vectors of roots differ, such as `data-3` and `system`. */
export function differingLanes(a: Uint8Array, b: Uint8Array): string[] {
  return EMPTY_LANES.flatMap((_, lane) =>
    equalBytes(rootIn(a, lane), rootIn(b, lane)) ? [] : laneName(lane),
  )
}

/**
 * Replicated state: an ordered map of bytes that may outgrow the heap, with incremental checkpoints,
 * state transfer and proofs.
 *
 * Writes gather in memory. A checkpoint freezes them, and merges them in the background into one
 * copy-on-write Merkle B+tree per lane. The lane roots depend only on what the state held at each
 * checkpoint so far, so replicas that checkpoint at the same positions agree on them.
 */
export { StateDamagedError } from './damage.js'
export { differingLanes, ROOTS_LIMIT } from './lanes.js'
export type { SavedCheckpoint } from './manifest.js'
export { verifyProof } from './proof.js'
export { StateStore } from './store.js'
export type { StateView, WritableState } from './view.js'

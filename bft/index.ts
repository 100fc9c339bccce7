/**
 * Orders opaque entries in one group, by PBFT (Castro and Liskov). It knows nothing of trees or
 * applications, and does no I/O.
 *
 * It departs from the paper in these ways. Votes are signed, so that certificates can be passed on.
 * A view is left only when a quorum wishes it (`views.ts`). Lost messages are repaired by pulling
 * (`repair.ts`). A replica that has lost its disk recovers before it votes (`recovery.ts`).
 */
export * from './certificates.js'
export * from './consensus.js'
export type { ConsensusEvent, ConsensusHost } from './core.js'
export { declareFirstBoot, forgetVotes, FRAME_PREFIX, Journal } from './journal.js'
export * from './limits.js'
export * from './messages.js'
export { attestationStatement, justificationStatement } from './new-view.js'
export { entryId, type Submission } from './pool.js'

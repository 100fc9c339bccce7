/**
 * A replica, assembled from the layers below and still free of I/O.
 *
 * `replica.ts` routes messages. `epochs.ts` runs consensus for the current members. `applier.ts` feeds
 * decided batches to `machine.ts`, the replicated state machine, and takes its checkpoints.
 */
export type { Witness } from './context.js'
export { Replica, type ReplicaOptions } from './replica.js'
export { SESSION_LIMITS } from './sessions.js'

/**
 * A replica, assembled from the layers below and still free of I/O.
 *
 * `replica.ts` routes messages. `epochs.ts` runs consensus for the current members. `applier.ts` feeds
 * decided batches to `machine.ts`, the replicated state machine, and takes its checkpoints.
 */
export { type Outside, type OutsideRequest, verdictStatement } from './agenda/index.js'
export { Applier, type ApplierListener, type OrderedLog } from './applier.js'
export { Context, type ContextOptions, type Witness } from './context.js'
export { admits, type DirectoryRecord, genesisOf } from './directory.js'
export { releasesOf } from './intake.js'
export type { MachineOutput } from './machine.js'
export { isQuestion, type LogSource, ReadingRoom } from './reading-room.js'
export { Records } from './records.js'
export { MEMBERSHIP_PER_TICK, Replica } from './replica.js'
export { describeSnapshot, savedFormOf, startAfresh } from './snapshots.js'
export { Tail } from './tail.js'

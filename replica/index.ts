/**
 * A replica, assembled from the layers below and still free of I/O.
 *
 * `replica.ts` routes messages. `epochs.ts` runs consensus for the current members. `applier.ts` feeds
 * decided batches to `machine.ts`, the replicated state machine, and takes its checkpoints.
 */
export { Applier } from './apply/applier.js'
export type { ApplierEvents, OrderedLog } from './apply/ports.js'
export { Context, type ContextOptions, type Probe } from './context.js'
export { isQuestion, type LogSource, QuestionServer } from './serving/questions.js'
export { Metadata } from './ordering/metadata.js'
export type { Outside, OutsideRequest } from './effects/performer.js'
export { MEMBERSHIP_PER_TICK, Replica } from './replica.js'
export { Tail } from './serving/tail.js'

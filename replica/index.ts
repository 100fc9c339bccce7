/**
 * One process's part in a group, still free of I/O. Nothing here is replicated: it may differ between correct
 * replicas, and reaches the machine only by putting an entry into the log.
 *
 * `replica.ts` routes messages, and connects the subfolders through their events. `ordering/` runs consensus
 * for the current members. `apply/` feeds decided batches to the machine, takes its checkpoints and fetches
 * state. `serving/` answers clients, `channels/` talks to neighbouring groups, and `effects/` calls outside.
 * `runs/` watches over application code, and `health/` finds out that the group is stuck, and gets it out.
 */
export { Applier } from './apply/applier.js'
export type { EnterEnvironment, LoadedProgram } from './apply/loader.js'
export type { ApplierEvents, OrderedLog } from './apply/ports.js'
export { Context, type ContextOptions, type Probe } from './context.js'
export { isQuestion, type LogSource, QuestionServer } from './serving/questions.js'
export { agreedSettings } from './ordering/epoch-settings.js'
export { Metadata, withFirstTuning } from './ordering/metadata.js'
export type { Outside, OutsideRequest } from './effects/performer.js'
export { MEMBERSHIP_PER_TICK, Replica } from './replica.js'
export { describeDifferences } from './health/comparing.js'
export { NO_SAFEGUARDS, type RunFile, type Safeguards, type Watchdog } from './runs/ports.js'
export { mayHaveRunCode } from './runs/record.js'
export { describeStuck, RunSupervisor } from './runs/supervisor.js'
export { noticingSyncs } from './stores.js'
export { Tail } from './serving/tail.js'

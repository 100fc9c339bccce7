/**
 * A group's replicated state machine. All that is in this folder is a function of the group's log, so it is
 * equal on every correct replica. It knows no clock, no peer, and not even which replica it runs in.
 *
 * `machine.ts` takes batches, and `views.ts` is what local code may read. `components.ts` connects the rest.
 */
export {
  agreeingWith,
  dueAtOf,
  isAgreed,
  isHopeless,
  resultOf,
  type Task,
  type Verdict,
  verdictStatement,
} from './agenda/index.js'
export { busyStatement } from './busy.js'
export { faultOfSignatures } from './changes.js'
export { CLOCK_SLACK_MS } from './clock.js'
export { admits, directoryCodec, type DirectoryRecord, genesisOf, isOriginal } from './directory.js'
export { Machine } from './machine.js'
export type { MachineOptions, MachineOutput } from './options.js'
export type { Accountant, Measurement } from './rations.js'
export { releasesOf } from './releases.js'
export { describeCut, savedFormOf, type CutContents, startAfresh } from './cuts.js'
export type { ChannelView, DirectoryView, MachineView, SessionView, TrialRun } from './views.js'

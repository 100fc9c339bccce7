/** A group's replicated state machine. */
export {
  agreeingWith,
  dueAtOf,
  isHopeless,
  resultOf,
  type Task,
  type Verdict,
  verdictStatement,
} from './agenda/index.js'
export { admits, directoryCodec, type DirectoryRecord, genesisOf, isOriginal } from './directory.js'
export { Machine } from './machine.js'
export type { MachineOptions, MachineOutput } from './options.js'
export { releasesOf } from './releases.js'
export { describeSnapshot, savedFormOf, startAfresh } from './snapshots.js'
export type { ChannelView, DirectoryView, MachineView, SessionView } from './views.js'

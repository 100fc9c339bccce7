/** A group's replicated state machine. */
export * from './agenda/index.js'
export {
  admits,
  Directory,
  directoryCodec,
  type DirectoryRecord,
  genesisOf,
  isOriginal,
} from './directory.js'
export { checkCall, releasesOf } from './intake.js'
export { Machine, type MachineOptions, type MachineOutput } from './machine.js'
export type { Session } from './sessions.js'
export { describeSnapshot, savedFormOf, startAfresh } from './snapshots.js'

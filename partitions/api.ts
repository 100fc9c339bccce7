/** What an application's own file imports. It loads no network, disk or signature code. */
import './execution/globals.js'

export { context } from './authoring/context.js'
export {
  application,
  command,
  type MethodMarker,
  migration,
  multicast,
  rowMigration,
} from './authoring/decorators.js'
export {
  type ApplicationDefinition,
  type ApplicationOptions,
  type ApplicationSource,
  type ArgumentsSchema,
  type CommandDefinition,
  type CommandOptions,
  type CommandsOf,
  defineApplication,
  defineCommand,
  defineMulticast,
  type FinalOf,
  type Method,
  type MulticastOptions,
  type PartOf,
  type Reduced,
  type RowMigration,
} from './authoring/definition.js'
export {
  action,
  callOut,
  type CommandReference,
  continueWith,
  type Effect,
  effect,
  type EffectCall,
  type EffectOptions,
  followUp,
  type Result,
  saga,
} from './authoring/outside.js'
export type { Action, Caller, Context, IndexCursor, PageOptions, Step } from './execution/scope.js'
export { Refusal } from './authoring/refusal.js'
export {
  type IndexedTableOptions,
  type IndexOptions,
  type Table,
  table,
  type TableOptions,
} from './authoring/table.js'
export { cancel, schedule, type TimerOptions } from './authoring/timers.js'
export type { Key, KeyPart } from './routing/keys.js'
export {
  type ConflictClass,
  conflictClass,
  type Declaration,
  type KeyRange,
  prefix,
  range,
} from './routing/selectors.js'

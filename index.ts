/** Byzgrove: write one class and one YAML tree, and get a Byzantine-tolerant, partitioned service. */
export type {
  CallOptions,
  Change,
  ChangeFeed,
  Client,
  ProofOptions,
  Proven,
  Snapshot,
  SnapshotOptions,
  Stale,
  Timer,
  WatchOptions,
} from './client/types.js'
export { ByzgroveError, type PartitionFailure } from './base/errors.js'
export * from './partitions/api.js'
export type { Confirmation, Part } from './response-models/built-in.js'
export type { CommandInfo, ResponseModel } from './response-models/model.js'
export { connect } from './runtime/connect.js'
export type { ConnectOptions, ObserverAddress } from './runtime/connect-options.js'

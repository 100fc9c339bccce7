/**
 * An application: the API it is written against (`authoring/`), keys, claims and their partitions
 * (`routing/`), running one body (`execution/`), and running many in parallel (`scheduling/`).
 */
export * from './api.js'
export {
  type Application,
  applicationOf,
  MIGRATION,
  type Operation,
  type TableDescription,
} from './authoring/application.js'
export { isRefusal } from './authoring/refusal.js'
export { ROW_MIGRATION } from './authoring/row-migration.js'
export { collectDeclared } from './execution/declared.js'
export { guarded } from './execution/guard.js'
export type { Entry, Invocation, Outcome } from './execution/invocation.js'
export {
  actionCodec,
  type CommandRequest,
  type Plan,
  planCodec,
  planFinish,
  type PlannedAction,
  requestCodec,
  tiersCodec,
} from './execution/plan.js'
export {
  type Run,
  STUCK_CAUSES,
  type StuckCause,
  type Supervisor,
  timeLimitOf,
  UNSUPERVISED,
} from './execution/run.js'
export { type HookRunner, type HookStage, type RunRules, Runs } from './execution/runs.js'
export type { Program } from './execution/run-body.js'
export { unguarded } from './execution/running.js'
export {
  type Attempt,
  didNotFinish,
  type Failure,
  failure,
  failureCodec,
  isCostly,
  outOfMemory,
} from './failure.js'
export { LIMITS } from './limits.js'
export { type Claim, claimsCodec, EVERYTHING } from './routing/claims.js'
export {
  decodeKey,
  describeKey,
  encodeKey,
  justAfter,
  KEYS_END,
  type Span,
  splitStoredKey,
  storedKey,
} from './routing/keys.js'
export { type PartitionDescription, Partitioner } from './routing/partitioner.js'
export { prepare } from './routing/prepare.js'
export { spanOf } from './routing/selectors.js'
export { ConflictIndex, type Indexed } from './scheduling/conflict-index.js'
export { CHEAP_MS, TURN_MS } from './scheduling/costs.js'
export type { Job } from './scheduling/job.js'
export { Scheduler } from './scheduling/scheduler.js'
export { WorkerCore } from './scheduling/worker-core.js'
export type { WorkerHandle, WorkerListener, WorkerPool } from './scheduling/worker-pool.js'

/**
 * An application: the API it is written against (`authoring/`), keys, claims and their partitions
 * (`routing/`), running one body (`execution/`), and running many in parallel (`scheduling/`).
 */
export * from './api.js'
export { type Application, applicationOf, MIGRATION, type Operation } from './authoring/application.js'
export {
  keepAnswer,
  REINDEX,
  timerFailed,
  timerMulticast,
  usesAnswers,
  usesTimers,
} from './authoring/own-operations.js'
export type { TableDescription } from './authoring/tables.js'
export { isRefusal, refusalAtCaller } from './authoring/refusal.js'
export { ROW_MIGRATION } from './authoring/row-migration.js'
export {
  collectDeclared,
  type Collection,
  isGap,
  type Load,
  loadsCodec,
  MAX_LOADS,
} from './execution/declared.js'
export { guessAfter, loadsAfter } from './execution/discovery.js'
export { type Extension, extensionCodec, NO_EXTENSION } from './execution/extension.js'
export { type Allowance, guarded } from './execution/guard.js'
export { answerIn, endingCodec, endingOf, expiryOf } from './execution/idempotency.js'
export { type Entry, failedWith, type Invocation, type Outcome } from './execution/invocation.js'
export { isAddedSince, keepPast, pastState } from './execution/past.js'
export { type DueTimer, type TimerRow, timerRowCodec } from './execution/timers.js'
export {
  actionCodec,
  type Plan,
  planCodec,
  planFinish,
  type PlannedAction,
  tiersCodec,
} from './execution/plan.js'
export { type CommandRequest, requestCodec } from './execution/request.js'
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
  hasOwnCode,
  HOW_TO_RAISE,
  INDEX_NOT_READY,
  isCostly,
  isRefused,
  levelTooLow,
  NOT_YET,
  outOfMemory,
} from './failure.js'
export { entryBytes, LIMITS } from './limits.js'
export { ANSWERS, isGlobalTable, listingTableOf, pastOf, PASTS, tableBehind, TIMERS } from './own-tables.js'
export {
  areWithinLimits,
  type Claim,
  claimsCodec,
  EVERYTHING,
  isOpenEnded,
  isWide,
} from './routing/claims.js'
export {
  answerKeyOf,
  BAD_IDEMPOTENCY_KEY,
  claimsWith,
  faultOfEnvelope,
  type Envelope,
  inEnvelope,
  mayMiss,
  openEnvelope,
} from './routing/envelope.js'
export { claimsOfGuess, type Guess, NO_GUESS } from './routing/guess.js'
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
export { claimedKeyOf, type PartitionDescription, Partitioner } from './routing/partitioner.js'
export { prepare, type Prepared, UNREADABLE_ARGUMENTS } from './routing/prepare.js'
export { spanOf } from './routing/selectors.js'
export { ConflictIndex, type Indexed } from './scheduling/conflict-index.js'
export { CHEAP_MS, TURN_MS } from './scheduling/costs.js'
export type { Job } from './scheduling/job.js'
export { Scheduler } from './scheduling/scheduler.js'
export { WorkerCore } from './scheduling/worker-core.js'
export type { WorkerHandle, WorkerListener, WorkerPool } from './scheduling/worker-pool.js'

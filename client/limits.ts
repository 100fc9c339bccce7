export const DEFAULT_TIMEOUT_MS = 30_000
/** Calls that may be unanswered at once, sent or not. */
export const MAX_PENDING_CALLS = 1_000_000

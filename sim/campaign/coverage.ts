import { LOAD_ROLES, ROLES } from '../roles/index.js'

/** A campaign of `runs` or more must reach each of these rare paths, or it has tested less than it seems to. */
export interface Coverage {
  readonly runs: number
  readonly paths: readonly string[]
}

const SHORT_PATHS: readonly string[] = [
  ...['view-carried-prepared', 'view-filled-gap', 'primary-slow', 'clock-disagrees', 'evidence-kept'],
  ...['decided-unanimously', 'decided-by-help', 'commit-released', 'view-carried-accepted'],
  ...['votes-resent', 'batch-fetched', 'body-fetched', 'parcel-resent', 'answer-repeated'],
  ...['recovery-finished', 'journal-damaged', 'state-damaged', 'crashed-at-disk-step'],
  ...['checkpoint-with-unsettled', 'transfer-finished', 'transfer-during-view-change'],
  ...['epoch-started', 'upgrade-changed', 'access-changed', 'fast-reads', 'fast-read-declined'],
  ...[
    'level-raised',
    'tuning-changed',
    'upgrade-tried',
    'upgrade-failed',
    'upgrade-replayed',
    'trial-timed-out',
    'rows-migrated',
  ],
  ...['calls-overloaded', 'calls-partition-unavailable', 'calls-unlucky', 'client-vanished', 'bad-signature'],
  ...['calls-put-off', 'calls-refused', 'primary-unfair', 'busy-signalled'],
  ...['effect-performed', 'effect-failed', 'calls-compensated'],
  ...['ended-by-code', 'run-stuck', 'run-voided', 'outcomes-differ', 'state-diverged', 'wrong-date'],
  ...['runAway-out-of-steps', 'ruled-void', 'ruled-adopt'],
  ...['throttled', 'fault-moved', 'f-raised', 'f-lowered'],
  ...['observer-checked', 'observer-crashed', 'observer-cut-off', 'observer-skipped', 'observer-chained'],
  ...['feed-checked', 'feed-resumed', 'backup-retried', 'backup-restored', 'lied-in-log', 'lied-in-changes'],
  ...[
    'keys-discovered',
    'rows-fetched',
    'shelf-not-unique',
    'shelf-index-not-ready',
    'shelf-partition-unavailable',
  ],
  ...['call-repeated', 'snapshot-read', 'snapshot-paged', 'hostile-guess', 'holder-passed', 'command-parked'],
  ...ROLES.map((role) => `role-${role}`),
]

const LONG_PATHS: readonly string[] = [
  ...[
    'session-expired',
    'request-dropped',
    'parcel-split',
    'checkpoint-by-bytes',
    'vote-withheld',
    'link-multiplier',
    'session-hogs',
    'slow-link',
  ],
  ...LOAD_ROLES.map((role) => `role-${role}`),
]

export const COVERAGE: Readonly<Record<'short' | 'long', Coverage>> = {
  short: { runs: 200, paths: SHORT_PATHS },
  long: { runs: 40, paths: LONG_PATHS },
}

export const pathsNotReached = (
  totals: Readonly<Record<string, number>>,
  { paths } = COVERAGE.short,
): string[] => paths.filter((path) => !totals[path])

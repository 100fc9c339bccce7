import { ROLES } from '../roles/index.js'

/** A campaign of this many runs must reach every rare path, or it has tested less than it seems to. */
export const FULL_CAMPAIGN_RUNS = 200

export const RARE_PATHS: readonly string[] = [
  ...['view-carried-prepared', 'view-filled-gap', 'primary-slow', 'clock-disagrees', 'evidence-kept'],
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
  ...['observer-checked', 'observer-crashed', 'observer-cut-off', 'observer-skipped', 'observer-chained'],
  ...['feed-checked', 'feed-resumed', 'backup-retried', 'backup-restored', 'lied-in-log', 'lied-in-changes'],
  ...ROLES.map((role) => `role-${role}`),
]

export const pathsNotReached = (totals: Readonly<Record<string, number>>): string[] =>
  RARE_PATHS.filter((path) => !totals[path])

/** What administrators ask of an upgrade of the application, and what they are told of it. */
import { nameCodec } from '../byzcast/index.js'
import { bool, type Infer, list, optional, struct, text, uint } from '../codec/index.js'
import { failureCodec, LIMITS } from '../partitions/index.js'

export const upgradeFields = {
  version: uint,
  /** The version in force, and which attempt to leave it this is. So signatures are good for one trial only. */
  from: uint,
  attempt: uint,
  /** Only try the migration, and change nothing. */
  dryRun: bool,
  /** Pass over the versions in between, and any rows that are left to migrate. */
  skip: bool,
  /** How long the partitions have to try the migration, by the log's clock. Calls wait meanwhile. */
  timeoutMs: uint,
}
export const upgradeCodec = struct(upgradeFields)
export type Upgrade = Infer<typeof upgradeCodec>

/** Logs depend on it, since the form that release 0.1.0 signs names no timeout. */
export const DEFAULT_TRIAL_TIMEOUT_MS = 60_000

/** What an administrator asks for, before it is numbered. */
export type UpgradeRequest = Pick<Upgrade, 'version'> &
  Partial<Pick<Upgrade, 'dryRun' | 'skip' | 'timeoutMs'>>

/** The trials since the version in force took effect. Dry runs are counted apart, so that one voids no signed upgrade. */
export const attemptsCodec = struct({ dryRuns: uint, upgrades: uint })
export type Attempts = Infer<typeof attemptsCodec>

export const NO_ATTEMPTS: Attempts = { dryRuns: 0, upgrades: 0 }

export const nextAttempt = (made: Attempts, dryRun: boolean): number =>
  1 + (dryRun ? made.dryRuns : made.upgrades)

export const withAttempt = (made: Attempts, { dryRun, attempt }: Upgrade): Attempts =>
  dryRun ? { ...made, dryRuns: attempt } : { ...made, upgrades: attempt }

/** Numbers a request, for a root that has version `from` in force. */
export function numbered(request: UpgradeRequest, from: number, made: Attempts = NO_ATTEMPTS): Upgrade {
  const { version, dryRun = false, skip = false, timeoutMs = DEFAULT_TRIAL_TIMEOUT_MS } = request
  return { version, from, attempt: nextAttempt(made, dryRun), dryRun, skip, timeoutMs }
}

/** Says why an upgrade that is not to the next version is refused. */
export const skipsVersions = (inForce: number, wanted: number): string =>
  `Version ${inForce} is in force, so going to ${wanted} would skip the migration of version ${inForce + 1}. ` +
  'Upgrade to each in turn, or add --skip if there are no versions in between.'

/** What a version's migration did at one partition, when it was tried there. */
export interface MigrationReport {
  readonly partition: string
  /** Rows that it set, and rows that it deleted. */
  readonly written: number
  readonly deleted: number
  /** The tables with indexes that it wrote, if any. Their indexes are built again. */
  readonly reindexed?: readonly string[]
}

export const MAX_LISTED_DUPLICATES = 100

/** How far a partition is with migrating rows. */
export const sweepProgressCodec = struct({
  table: nameCodec,
  /** Rows migrated so far, in all tables. */
  rows: uint,
  /** The first row that failed. Nothing more is migrated until the upgrade is asked for again. */
  halted: optional(struct({ key: text(LIMITS.failureMessageBytes), failure: failureCodec })),
  /** While it is halted for that: the first rows that a unique index could not take, in words. */
  duplicates: list(text(LIMITS.failureMessageBytes), MAX_LISTED_DUPLICATES),
})
export type SweepProgress = Infer<typeof sweepProgressCodec>

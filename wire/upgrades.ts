/** What administrators ask of an upgrade of the application, and what they are told of it. */
import { nameCodec } from '../byzcast/index.js'
import { bool, type Infer, optional, struct, text, uint } from '../codec/index.js'
import { failureCodec, LIMITS } from '../partitions/index.js'

export const upgradeFields = {
  version: uint,
  /** Only try the migration, and change nothing. */
  dryRun: bool,
  /** Pass over the versions in between, and any rows that are left to migrate. */
  skip: bool,
  /** How long the partitions have to try the migration, by the log's clock. Calls wait meanwhile. */
  timeoutMs: uint,
}
export const upgradeCodec = struct(upgradeFields)
export type Upgrade = Infer<typeof upgradeCodec>

export const UPGRADE_DEFAULTS = { dryRun: false, skip: false, timeoutMs: 60_000 } as const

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
}

/** How far a partition is with migrating rows. */
export const sweepProgressCodec = struct({
  table: nameCodec,
  /** Rows migrated so far, in all tables. */
  rows: uint,
  /** The first row that failed. Nothing more is migrated until the upgrade is asked for again. */
  halted: optional(struct({ key: text(LIMITS.failureMessageBytes), failure: failureCodec })),
})
export type SweepProgress = Infer<typeof sweepProgressCodec>

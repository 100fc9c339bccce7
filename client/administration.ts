/** Changes that take more than one call: they are submitted, and then followed until they are complete. */
import { ByzgroveError } from '../base/index.js'
import {
  type GroupInfo,
  MAX_LISTED_DUPLICATES,
  type MigrationReport,
  type SignedChange,
  type SweepProgress,
  upgradeIn,
} from '../wire/index.js'
import type { Connection } from './connection.js'
import { readGroupInfo, submitChange } from './reserved.js'

export interface Administration {
  readonly connection: Connection
  /** How long one group may take to answer, beyond the time that an upgrade asks for. */
  readonly timeoutMs: number
  sleep(durationMs: number): Promise<void>
  /** Told of the rows that have been migrated so far, in the partitions that have yet to finish. */
  onProgress?(rows: ReadonlyMap<string, number>): void
}

const POLL_MS = 250

/** Gives a change to one group, and again while that is busy with the last one. */
export async function applyAt(host: Administration, group: string, signed: SignedChange): Promise<unknown> {
  const { connection } = host
  // A migration runs twice, and only the first run has a limit.
  const timeoutMs = host.timeoutMs + 2 * (upgradeIn(signed.change)?.timeoutMs ?? 0)
  for (const deadlineMs = connection.now() + timeoutMs; ; await host.sleep(POLL_MS)) {
    try {
      return await new Promise((resolve, reject) =>
        submitChange(connection, group, signed, timeoutMs, { resolve, reject }),
      )
    } catch (error) {
      if ((error as ByzgroveError).code !== 'change-in-progress' || connection.now() > deadlineMs) throw error
    }
  }
}

/** Resolves once every group runs an epoch with these settings or later ones, with what each then says. */
export async function changeSettings(
  host: Administration,
  signed: SignedChange,
  serial: number,
): Promise<Map<string, GroupInfo>> {
  const { connection, timeoutMs } = host
  const { root, names } = connection.layout.tree
  await applyAt(host, root, signed)
  const infos = new Map<string, GroupInfo>()
  for (const group of names) {
    const message = `The change has been made, but has yet to take effect in ${group}.`
    const notYet = (cause?: unknown): never => {
      throw new ByzgroveError('partition-unavailable', message, { cause })
    }
    for (const deadlineMs = connection.now() + timeoutMs; ; await host.sleep(POLL_MS)) {
      const info = await readGroupInfo(connection, group, timeoutMs).catch(notYet)
      infos.set(group, info)
      if (info.more?.isComplete && info.more.settings.serial >= serial) break
      if (connection.now() >= deadlineMs) notYet()
    }
  }
  return infos
}

/** Resolves with what a dry run found, or else once the version is in force and every row is migrated. */
export async function upgradeApplication(
  host: Administration,
  signed: SignedChange,
): Promise<MigrationReport[]> {
  const { connection, timeoutMs } = host
  const { tree, partitioner } = connection.layout
  const { version, dryRun } = upgradeIn(signed.change)!
  const result = await applyAt(host, tree.root, signed).catch(async (error: ByzgroveError) => {
    const isInForce =
      error.failures && (await readGroupInfo(connection, tree.root, timeoutMs)).version >= version
    throw isInForce ? partlyMigrated(version, error) : error
  })
  if (dryRun) return Array.isArray(result) ? (result as MigrationReport[]) : []
  const rows = new Map(partitioner.names.map((partition) => [partition, 0]))
  const halts = new Map<string, SweepProgress>()
  // A repeated upgrade has each partition go on with its rows. The root has just been told so.
  const toResume = new Set(
    Array.isArray(result) ? [] : partitioner.names.filter((name) => name !== tree.root),
  )
  while (rows.size > 0) {
    for (const partition of rows.keys()) {
      const info = await readGroupInfo(connection, partition, timeoutMs)
      const sweep = info.more?.sweep
      if (info.version < version) continue
      if (toResume.delete(partition) && info.more) await applyAt(host, partition, signed)
      else if (sweep && !sweep.halted) rows.set(partition, sweep.rows)
      else {
        if (sweep?.halted) halts.set(partition, sweep)
        rows.delete(partition)
      }
    }
    if (rows.size === 0) break
    host.onProgress?.(rows)
    await host.sleep(POLL_MS)
  }
  if (halts.size > 0) throw haltError(version, halts)
  await awaitIndexes(host)
  return []
}

/** Every partition has swept its rows, and its word of that is on the way to each group. */
async function awaitIndexes(host: Administration): Promise<void> {
  const { connection, timeoutMs } = host
  for (const group of connection.layout.tree.names) {
    for (const deadlineMs = connection.now() + timeoutMs; ; await host.sleep(POLL_MS)) {
      if (!(await readGroupInfo(connection, group, timeoutMs)).more?.unbuilt) break
      if (connection.now() >= deadlineMs)
        throw new ByzgroveError(
          'partition-unavailable',
          `The indexes are built, but ${group} has yet to hear of that.`,
        )
    }
  }
}

/** At level 1, where there is no trial, or if the code is not what was tried. */
function partlyMigrated(version: number, cause: ByzgroveError): ByzgroveError {
  const causes = cause.failures!.map(({ partition, message }) => `${partition} (${message})`).join(', ')
  const message = `Version ${version} is in force, but its migration failed and was undone at ${causes}.`
  return new ByzgroveError('migration-unfinished', message, { cause })
}

function haltError(version: number, halts: ReadonlyMap<string, SweepProgress>): ByzgroveError {
  const [partition, { table, halted }] = [...halts][0]!
  const { key, failure } = halted!
  const detail = { partition, table, code: failure.code }
  const duplicates = [...halts.values()].flatMap((sweep) => sweep.duplicates)
  if (failure.code === 'not-unique' && duplicates.length > 0) {
    const message =
      `Version ${version} is in force, but a unique index could not be built:\n  ${duplicates.join('\n  ')}\n` +
      `Mend those rows, and ask for the upgrade again to go on. Each partition lists up to ${MAX_LISTED_DUPLICATES} at a time.`
    return new ByzgroveError('migration-unfinished', message, { detail: { ...detail, duplicates } })
  }
  const message =
    `Version ${version} is in force, but row ${key} of ${table} in ${partition} could not be migrated: ${failure.message} ` +
    'Mend the row, and ask for the upgrade again to go on.'
  return new ByzgroveError('migration-unfinished', message, { detail })
}

/**
 * Takes a backup. One command reads every key and holds them against writers, and each group takes a
 * checkpoint while it does. Those checkpoints are one cut, and are fetched as a lagging replica would.
 */
import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { ByzgroveError } from '../../base/index.js'
import type { Checkpoint } from '../../bft/index.js'
import { backupUnsettled, type Connection, cutBackupPatiently, findCut } from '../../client/index.js'
import { equalBytes } from '../../codec/index.js'
import type { ClusterFile } from '../../config/index.js'
import { describeSnapshot, savedFormOf } from '../../machine/index.js'
import { type GroupInfo, MARK_BYTES, rulesAt, NO_ATTEMPTS } from '../../wire/index.js'
import { withData } from '../data.js'
import { latestSettings, withGroupInfos } from '../group-info.js'
import { type Backup, backupOwner, groupFolder, writeManifest } from './manifest.js'
import { withState } from './state-job.js'

const ATTEMPTS = 8
const STALL_TICKS = 200
const KEEP_ALIVE_MS = 5000
/** These pass: follow-ups were between groups, or the members changed meanwhile. */
const WORTH_RETRYING = ['backup-unsettled', 'overloaded']

export async function takeBackup(
  connection: Connection,
  file: ClusterFile,
  application: string,
  path: string,
): Promise<Backup> {
  if (existsSync(path) && readdirSync(path).length > 0) {
    throw new ByzgroveError('file-exists', `${path} is not empty. Name a new folder for the backup.`)
  }
  for (let attempt = 1; ; attempt++) {
    try {
      const backup = { ...(await cutAndFetch(connection, file, path)), application }
      writeManifest(backup)
      return backup
    } catch (error) {
      if (attempt === ATTEMPTS || !WORTH_RETRYING.includes((error as ByzgroveError).code)) throw error
      await sleep(100 * attempt ** 2)
    }
  }
}

async function cutAndFetch(
  connection: Connection,
  file: ClusterFile,
  path: string,
): Promise<Omit<Backup, 'application'>> {
  const { tree } = connection.layout
  const mark = randomBytes(MARK_BYTES)
  await cutBackupPatiently(connection, mark)
  const takenAt = new Date().toISOString()
  const everyone = connection.committees().flatMap(({ keys }) => keys)
  const keepAlive = setInterval(
    () => connection.send(everyone, { kind: 'ask-cut', number: 0 }),
    KEEP_ALIVE_MS,
  )
  const infos = new Map<string, GroupInfo>()
  const checkpoints = new Map<string, Checkpoint>()
  try {
    const cuts = await Promise.all(tree.names.map((group) => findCut(connection, group, mark)))
    for (const [place, group] of tree.names.entries()) {
      const { checkpoint, epoch } = cuts[place]!
      checkpoints.set(group, checkpoint)
      const {
        directory,
        settings,
        isWhole,
        mark: held,
      } = await fetchGroup(connection, file, path, group, checkpoint)
      const { membership } = directory.memberships[0]!
      if (!held || !equalBytes(held, mark) || membership.epoch !== epoch)
        throw backupUnsettled(`the members of ${group} were changing`)
      if (!isWhole)
        throw backupUnsettled(`${group} was in the midst of an upgrade, a follow-up or a saga's step`)
      infos.set(group, {
        ...directory,
        membership,
        more: settings && {
          settings,
          isComplete: true,
          attempts: NO_ATTEMPTS,
          sweep: undefined,
          clockSerial: 0,
        },
      })
    }
  } finally {
    clearInterval(keepAlive)
  }
  const { level } = latestSettings(infos, file.tuning)
  if ([...infos.values()].some(({ more }) => (more?.settings.level ?? 1) !== level))
    throw backupUnsettled('the protocol level was being raised')
  return {
    path,
    format: rulesAt(level).format,
    takenAt,
    mark,
    checkpoints,
    file: withGroupInfos(file, infos),
    version: infos.get(tree.root)!.version,
  }
}

function fetchGroup(
  connection: Connection,
  file: ClusterFile,
  path: string,
  group: string,
  checkpoint: Checkpoint,
): Promise<ReturnType<typeof describeSnapshot>> {
  const stall = { ticks: STALL_TICKS, error: backupUnsettled(`${group} stopped serving its checkpoint`) }
  return withData(backupOwner({ file }, group), groupFolder(path, group), (folder) =>
    withState(folder.state, stall, async ({ state, until }) => {
      const stopListening = connection.listen(
        (from, message) => message.kind === 'state-response' && state.receive(from, message.response),
      )
      const send = (peer: string, request: Uint8Array): void =>
        connection.send([peer], { kind: 'state-request', request })
      const peers = connection.committeeOf(group).keys
      await until((done) =>
        state.fetch(savedFormOf(checkpoint), { peers, send, distrust: false, done }),
      ).finally(stopListening)
      const snapshot = describeSnapshot(state)
      folder.raiseFormat(rulesAt(snapshot.settings?.level ?? 1).format)
      return snapshot
    }),
  )
}

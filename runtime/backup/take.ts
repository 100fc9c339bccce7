/** Takes a backup into a folder. */
import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { ByzgroveError } from '../../base/index.js'
import type { Checkpoint } from '../../bft/index.js'
import { type Connection, promised } from '../../client/index.js'
import type { ClusterFile } from '../../config/index.js'
import { describeCut, type CutContents } from '../../machine/index.js'
import { MARK_BYTES, rulesAt } from '../../wire/index.js'
import { withData } from '../data.js'
import { cutAndFetch, type Fetched, fetchState, stallOf, WORTH_RETRYING } from './cut-and-fetch.js'
import { type Backup, backupOwner, groupFolder, writeManifest } from './manifest.js'
import { withState } from './state-job.js'

const ATTEMPTS = 8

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
      const fetched = await promised<Fetched>((listener) =>
        cutAndFetch(
          {
            connection,
            file,
            mark: randomBytes(MARK_BYTES),
            fetch: (group, checkpoint, { resolve, reject }) =>
              void fetchGroup(connection, file, path, group, checkpoint).then(resolve).catch(reject),
          },
          listener,
        ),
      )
      const backup = { ...fetched, path, application }
      writeManifest(backup)
      return backup
    } catch (error) {
      if (attempt === ATTEMPTS || !WORTH_RETRYING.includes((error as ByzgroveError).code)) throw error
      await sleep(100 * attempt ** 2)
    }
  }
}

function fetchGroup(
  connection: Connection,
  file: ClusterFile,
  path: string,
  group: string,
  checkpoint: Checkpoint,
): Promise<CutContents> {
  return withData(backupOwner({ file }, group), groupFolder(path, group), (folder) =>
    withState(folder.state, stallOf(group), async ({ state, until }) => {
      let stopListening = (): void => {}
      await until((done) => (stopListening = fetchState(connection, state, group, checkpoint, done))).finally(
        () => stopListening(),
      )
      const contents = describeCut(state)
      folder.raiseFormat(rulesAt(contents.settings?.level ?? 1).format)
      return contents
    }),
  )
}

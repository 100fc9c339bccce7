import { dirname, resolve } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import {
  type ClusterFile,
  differingTuning,
  formatClusterFile,
  readClusterFile,
  readKeyFile,
  toCluster,
} from '../../config/index.js'
import { createKeyring } from '../../crypto/index.js'
import { HOW_TO_RAISE } from '../../partitions/index.js'
import { type Backup, digestOfBackup, readManifest } from '../../runtime/backup/manifest.js'
import { restoredFile, restoreReplica } from '../../runtime/backup/restore.js'
import { takeBackup } from '../../runtime/backup/take.js'
import { ClusterFolder, loadReleases, newIncarnation, prepareFolder } from '../../runtime/index.js'
import { seatOf } from '../../runtime/replica-host.js'
import { firstSettings, levelOfFormat } from '../../wire/index.js'
import { complain, print, shellWord, tell, UsageError } from '../output.js'
import { targetOf, type TargetOptions, withConnection } from '../target.js'

export async function backup(path: string, options: TargetOptions): Promise<void> {
  const target = targetOf(options, true)
  const [release] = await loadReleases(target.file)
  const taken = await withConnection(target, ({ connection }) =>
    takeBackup(connection, target.file, release!.application.name, path),
  )
  tell(`Backed up ${describe(taken)} in ${path}. Its digest is:`)
  print(digestOfBackup(taken))
}

interface RestoreOptions extends TargetOptions {
  readonly cluster: string
  readonly incarnation?: string
  readonly data?: string
  readonly basePort?: number
}

const describe = ({ file, application, version, takenAt }: Backup): string =>
  `${file.name} (${application} version ${version}) as of ${takenAt}`

async function checkApplication(file: ClusterFile, { application, version }: Backup): Promise<void> {
  const loaded = (await loadReleases(file)).map((release) => release.application)
  if (loaded.some((each) => each.name === application && each.version === version)) return
  throw new ByzgroveError(
    'version-missing',
    `The backup needs version ${version} of ${application}. List it under \`app\`.`,
  )
}

export async function restore(path: string, options: RestoreOptions): Promise<void> {
  const { cluster: clusterPath, dir, incarnation, key, data, basePort } = options
  if (
    [dir, incarnation, data].filter((each) => each !== undefined).length !== 1 ||
    (data === undefined) !== (key === undefined)
  ) {
    throw new UsageError(
      'Give --dir to restore on this machine. For several hosts, give --incarnation once, then --key and --data on each.',
    )
  }
  const backup = readManifest(path)
  const { file: given } = readClusterFile(clusterPath)
  // The file that is written must say what will be in force.
  const file = {
    ...given,
    tuning: firstSettings(levelOfFormat(backup.format), given.tuning, backup.file.tuning).tuning,
  }
  for (const name of differingTuning(file.tuning, given.tuning))
    complain('warning', `tuning.${name} is left out, since it ${HOW_TO_RAISE}`)
  if (file.storage === 'memory')
    throw new UsageError('A backup is restored to disk. Remove `storage: memory`.')
  await checkApplication(file, backup)
  const { application } = backup
  if (incarnation !== undefined) {
    return print(
      formatClusterFile(restoredFile(backup, file, incarnation), {
        relativeTo: dirname(resolve(clusterPath)),
      }).trimEnd(),
    )
  }
  if (dir === undefined) {
    const cluster = toCluster(restoredFile(backup, file, file.incarnation))
    const { id, group } = seatOf(cluster, createKeyring(readKeyFile(key!)).publicKey)
    await restoreReplica(backup, { cluster: toCluster(file), group, id, application }, data!)
  } else {
    const folder = new ClusterFolder(dir)
    if (folder.exists)
      throw new ByzgroveError('file-exists', `${dir} holds a cluster. Restore into a new --dir.`)
    const source = restoredFile(backup, file, newIncarnation())
    await prepareFolder(source, folder, {
      application,
      basePort,
      format: (owner, to) => restoreReplica(backup, owner, to),
    })
  }
  tell(
    `Restored ${describe(backup)}. ${dir === undefined ? 'Start the replica without --first-boot.' : `Start it with \`byzgrove up ${shellWord(clusterPath)} --dir ${shellWord(dir)}\`.`}`,
  )
  print(digestOfBackup(backup))
}

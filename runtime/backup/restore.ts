/** Turns a backup into the data folders of a new incarnation. */
import { ByzgroveError } from '../../base/index.js'
import { checkpointCodec, declareFirstBoot } from '../../bft/index.js'
import { encode, equalBytes } from '../../codec/index.js'
import { type ClusterFile, fingerprintOf, toCluster } from '../../config/index.js'
import { describeSnapshot, startAfresh } from '../../machine/index.js'
import { copyState } from '../../observer/index.js'
import { Layout, summaryCodec } from '../../wire/index.js'
import { isBlank, type Owner, withData } from '../data.js'
import { type Backup, backupOwner, groupFolder } from './manifest.js'
import { withState } from './state-job.js'

/** A restored group's log goes on after this position, which holds the backup's state without its old ties. */
const startOf = (backup: Backup, group: string): number => backup.checkpoints.get(group)!.position + 1

/**
 * The cluster file of the new incarnation: `wanted`, with each group starting after its checkpoint. Members,
 * clients and tuning may differ from the backup's. What places keys may not.
 */
export function restoredFile(backup: Backup, wanted: ClusterFile, incarnation: string): ClusterFile {
  const groups = wanted.groups.map((group) => ({ ...group, replicas: [] }))
  const [ours, theirs] = [
    fingerprintOf(toCluster({ ...wanted, groups })),
    fingerprintOf(toCluster(backup.file)),
  ]
  for (const fact of ['partitioning', 'tree']) {
    if (ours[fact] === theirs[fact]) continue
    throw new ByzgroveError(
      'data-mismatch',
      `The backup's ${fact} is "${theirs[fact]}", and the file's is "${ours[fact]}".`,
    )
  }
  if (incarnation === backup.file.incarnation) {
    throw new ByzgroveError(
      'data-mismatch',
      `The backup is of the incarnation ${incarnation}. A restored cluster needs a new one.`,
    )
  }
  const started = wanted.groups.map((group) => ({ ...group, epoch: 1, since: startOf(backup, group.name) }))
  return { ...wanted, incarnation, groups: started, accessSerial: undefined }
}

/** Fills one replica's folder, checking every record. The same backup and file give every replica the same state. */
export async function restoreReplica(backup: Backup, owner: Owner, path: string): Promise<void> {
  const { cluster, group } = owner
  const layout = new Layout(cluster)
  const checkpoint = backup.checkpoints.get(group)!
  const position = startOf(backup, group)
  if (layout.membershipOf(group).since !== position || cluster.incarnation === backup.file.incarnation) {
    throw new ByzgroveError(
      'data-mismatch',
      'The cluster file was not made for this backup. Make it with `restore --incarnation`.',
    )
  }
  const damaged = new ByzgroveError(
    'bad-backup',
    `The state of ${group} in ${backup.path} is damaged, or is not the one certified.`,
  )
  const stall = { ticks: 0, error: damaged }
  await withData(owner, path, async (target) => {
    // The right to vote is written last, so a folder without it is one whose restore was cut short.
    if (!isBlank(target.log))
      throw new ByzgroveError('data-mismatch', `${path} is in use. Restore onto an empty disk.`)
    target.raiseFormat(backup.format)
    await withData(backupOwner(backup, group), groupFolder(backup.path, group), (source) =>
      withState(source.state, stall, ({ state: original }) =>
        withState(target.state, stall, async ({ state, defer, until }) => {
          await until((done) => copyState(original, state, checkpoint, { defer, done }))
          if (!equalBytes(describeSnapshot(state).mark ?? new Uint8Array(), backup.mark)) throw damaged
          startAfresh(state, layout, group)
          const roots = await until<Uint8Array>((done) => state.checkpoint(position, done))
          const summary = encode(summaryCodec, { roots, next: undefined })
          await until((done) =>
            state.commit(position, encode(checkpointCodec, { position, summary, signatures: [] }), done),
          )
        }),
      ),
    )
    declareFirstBoot(target.log)
  })
}

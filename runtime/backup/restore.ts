/** Turns a backup into the data folders of a new incarnation. */
import { ByzgroveError } from '../../base/index.js'
import { checkpointCodec, declareFirstBoot } from '../../bft/index.js'
import { encode, equalBytes } from '../../codec/index.js'
import { type ClusterFile, fingerprintOf, toCluster } from '../../config/index.js'
import { describeCut, startAfresh } from '../../machine/index.js'
import { copyState } from '../../observer/index.js'
import type { StateStore } from '../../state/index.js'
import { Layout, summaryCodec } from '../../wire/index.js'
import { isBlank, type Owner, withData } from '../data.js'
import type { Fetched } from './cut-and-fetch.js'
import { type Backup, backupOwner, groupFolder } from './manifest.js'
import { withState } from './state-job.js'

/** A restored group's log goes on after this position, which holds the backup's state without its old ties. */
const startOf = (backup: Fetched, group: string): number => backup.checkpoints.get(group)!.position + 1

/**
 * The cluster file of the new incarnation: `wanted`, with each group starting after its checkpoint. Members,
 * clients and tuning may differ from the backup's. What places keys may not.
 */
export function restoredFile(backup: Fetched, wanted: ClusterFile, incarnation: string): ClusterFile {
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

interface RestoreOptions {
  readonly backup: Fetched
  /** That of the new incarnation. */
  readonly layout: Layout
  readonly group: string
  defer(action: () => void): void
  /** Told false if the state was cut for another backup. */
  done(isRestored: boolean): void
}

/** Copies a group's state out of a backup, and saves it as the start of a new log. The caller ticks `state`. */
export function restoreState(
  original: StateStore,
  state: StateStore,
  { backup, layout, group, defer, done }: RestoreOptions,
): void {
  const position = startOf(backup, group)
  const onCopied = (): void => {
    if (!equalBytes(describeCut(state).mark ?? new Uint8Array(), backup.mark)) return done(false)
    startAfresh(state, layout, group)
    state.checkpoint(position, (roots) => {
      const summary = encode(summaryCodec, { roots, next: undefined })
      const certificate = encode(checkpointCodec, { position, summary, signatures: [] })
      defer(() => state.commit(position, certificate, () => done(true)))
    })
  }
  copyState(original, state, backup.checkpoints.get(group)!, { defer, done: () => defer(onCopied) })
}

/** Fills one replica's folder, checking every record. The same backup and file give every replica the same state. */
export async function restoreReplica(backup: Backup, owner: Owner, path: string): Promise<void> {
  const { cluster, group } = owner
  const layout = new Layout(cluster)
  if (
    layout.membershipOf(group).since !== startOf(backup, group) ||
    cluster.incarnation === backup.file.incarnation
  ) {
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
        withState(target.state, stall, ({ state, defer, until }) =>
          until<boolean>((done) => restoreState(original, state, { backup, layout, group, defer, done })),
        ).then((isRestored) => {
          if (!isRestored) throw damaged
        }),
      ),
    )
    declareFirstBoot(target.log)
  })
}

/** A replica's stores, on disk or in memory. */
import type { ByzgroveError, Store } from '../base/index.js'
import { declareFirstBoot, FRAME_PREFIX } from '../bft/index.js'
import type { Cluster } from '../config/cluster.js'
import { fingerprintOf } from '../config/fingerprint.js'
import { storedTuningOf, tuningIn } from '../config/index.js'
import { genesisOf, isOriginal } from '../machine/index.js'
import {
  type DataFolder,
  hasIdentity,
  type Identity,
  MemoryStore,
  openDataFolder,
  readIdentity,
} from '../storage/index.js'
import { LATEST_LEVEL, Layout, levelOfFormat, rulesAt } from '../wire/index.js'

/** Whose data a folder holds. */
export interface Owner {
  readonly cluster: Cluster
  readonly group: string
  readonly id: string
  readonly application: string
}

/** Everything that gives a log its meaning. The key is left out, so that it can be rotated. */
function identityOf({ cluster, group, id, application }: Owner, format: number): Identity {
  const { name, ...shape } = fingerprintOf(cluster)
  const tuning = rulesAt(levelOfFormat(format)).logHoldsSettings ? {} : storedTuningOf(cluster.tuning)
  return { cluster: name!, replica: id, group, application, ...shape, ...tuning }
}

/**
 * A folder that has yet to hear of level 2 is tied to a tuning. The log may have changed that since, if the cluster
 * file is from a later epoch. The folder's then stands in for the file's, until the log says otherwise.
 */
export function withFolderTuning(cluster: Cluster, path: string): Cluster {
  if (!cluster.groups.some(({ epoch }) => epoch) || !hasIdentity(path)) return cluster
  return { ...cluster, tuning: tuningIn(readIdentity(path).identity, cluster.tuning) }
}

export function openData(
  owner: Owner,
  path: string,
  onFailure: (error: ByzgroveError) => void,
): Promise<DataFolder> {
  return openDataFolder({ path, identity: (format) => identityOf(owner, format), onFailure })
}

export function memoryData(): DataFolder {
  const [log, state] = [new MemoryStore(), new MemoryStore()]
  return {
    log,
    state,
    fresh: true,
    format: 1,
    raiseFormat() {},
    diskBytes: () => 0,
    close: () => Promise.resolve(),
  }
}

/** Frames alone do not count. Without the records that were synced with the first, none was ever acted on. */
export const isBlank = (store: Store): boolean =>
  store.keys('', FRAME_PREFIX, 1).length + store.keys(`${FRAME_PREFIX}~`, '\x7f', 1).length === 0

/** Opens a folder, lets `write` change it, and closes it once that is durable. */
export async function withData<T>(
  owner: Owner,
  path: string,
  write: (folder: DataFolder) => T | Promise<T>,
): Promise<T> {
  let fail!: (error: ByzgroveError) => void
  const failed = new Promise<never>((_resolve, reject) => (fail = reject))
  const folder = await openData(owner, path, fail)
  const work = async (): Promise<T> => {
    const result = await write(folder)
    for (const store of [folder.state, folder.log]) await new Promise<void>((done) => store.sync(done))
    return result
  }
  try {
    return await Promise.race([work(), failed])
  } finally {
    await folder.close()
  }
}

/**
 * The level that the cluster starts at, if this replica helps to start it. That is the latest, unless an earlier
 * release has set the folder up. A replica that joins a running cluster learns the level from its peers.
 */
export function firstLevelOf(
  { cluster, group }: Owner,
  { log, format }: DataFolder,
  firstBoot: boolean,
): number {
  const startsCluster = firstBoot && isBlank(log) && isOriginal(genesisOf(new Layout(cluster), group, 0))
  return startsCluster ? LATEST_LEVEL : levelOfFormat(format)
}

/** Sets up the folder of a replica that has never voted, and says whether it was blank. It starts at `level` at most. */
export function formatData(owner: Owner, path: string, level = LATEST_LEVEL): Promise<boolean> {
  return withData({ ...owner, cluster: withFolderTuning(owner.cluster, path) }, path, (folder) => {
    const { log } = folder
    if (!isBlank(log)) return false
    folder.raiseFormat(rulesAt(Math.min(level, firstLevelOf(owner, folder, true))).format)
    declareFirstBoot(log)
    return true
  })
}

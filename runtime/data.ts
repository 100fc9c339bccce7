/** A replica's stores, on disk or in memory. */
import type { ByzgroveError, Store } from '../base/index.js'
import { declareFirstBoot, FRAME_PREFIX } from '../bft/index.js'
import type { Cluster } from '../config/cluster.js'
import { fingerprintOf } from '../config/fingerprint.js'
import { type DataFolder, type Identity, MemoryStore, openDataFolder } from '../storage/index.js'

/** Whose data a folder holds. */
export interface Owner {
  readonly cluster: Cluster
  readonly group: string
  readonly id: string
  readonly application: string
}

/** Everything that gives a log its meaning. The key is left out, so that it can be rotated. */
function identityOf({ cluster, group, id, application }: Owner): Identity {
  const { name, ...shape } = fingerprintOf(cluster)
  delete shape['tuning.viewTimeoutMs']
  return { cluster: name!, replica: id, group, application, ...shape }
}

export function openData(
  owner: Owner,
  path: string,
  onFailure: (error: ByzgroveError) => void,
): Promise<DataFolder> {
  return openDataFolder({ path, identity: identityOf(owner), onFailure })
}

export function memoryData(): DataFolder {
  const [log, state] = [new MemoryStore(), new MemoryStore()]
  return { log, state, fresh: true, diskBytes: () => 0, close: () => Promise.resolve() }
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

/** Sets up the folder of a replica that has never voted, and says whether it was blank. */
export function formatData(owner: Owner, path: string): Promise<boolean> {
  return withData(owner, path, ({ log }) => {
    if (!isBlank(log)) return false
    declareFirstBoot(log)
    return true
  })
}

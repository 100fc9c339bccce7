import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { type ClusterFile, replicaIdsOf } from '../../config/index.js'
import { loadReleases } from '../releases.js'
import { ClusterFolder } from './folder.js'
import { findFreePorts } from './free-ports.js'
import { LocalCluster, type LocalClusterOptions } from './local-cluster.js'
import { prepareFolder, type PrepareOptions } from './prepare.js'

/** Runs `use` on a new cluster in a temporary folder, and leaves nothing behind, even after Ctrl-C. */
export async function withTemporaryCluster<T>(
  source: ClusterFile,
  { level, ...options }: LocalClusterOptions & Pick<PrepareOptions, 'level'>,
  use: (cluster: LocalCluster) => Promise<T>,
): Promise<T> {
  const folder = new ClusterFolder(mkdtempSync(join(tmpdir(), 'byzgrove-')))
  let local: LocalCluster | undefined
  const cleanUp = async (): Promise<void> => {
    await local?.stop()
    rmSync(folder.path, { recursive: true, force: true })
  }
  const onSignal = (signal: NodeJS.Signals): void =>
    void cleanUp().finally(() => process.exit(signal === 'SIGINT' ? 130 : 143))
  process.on('SIGINT', onSignal).on('SIGTERM', onSignal)
  try {
    const [release] = await loadReleases(source)
    const basePort = await findFreePorts(2 * source.groups.flatMap(replicaIdsOf).length)
    const file = await prepareFolder(source, folder, {
      application: release!.application.name,
      basePort,
      level,
    })
    local = new LocalCluster(folder, file, options)
    await local.start()
    return await use(local)
  } finally {
    await cleanUp()
    process.off('SIGINT', onSignal).off('SIGTERM', onSignal)
  }
}

/** Which cluster a command is about, and with whose key. */
import { type ClusterFile, readClusterFile, readKeyFile, toCluster } from '../config/index.js'
import { ClusterFolder } from '../runtime/local/folder.js'
import type { OpenConnection } from '../runtime/open-connection.js'
import { UsageError } from './output.js'

const DEFAULT_DIR = 'data'
export const REACH_TIMEOUT_MS = 3000

export interface TargetOptions {
  readonly dir?: string
  readonly cluster?: string
  readonly key?: string
}

export interface Target {
  readonly file: ClusterFile
  /** Present when the cluster file is the one in an `up` folder. */
  readonly folder: ClusterFolder | undefined
  seed(): Uint8Array
}

export function targetOf({ dir, cluster, key }: TargetOptions, requireApp = false): Target {
  if (cluster !== undefined && dir !== undefined) throw new UsageError('Give --dir or --cluster, not both.')
  const folder = cluster === undefined ? new ClusterFolder(dir ?? DEFAULT_DIR) : undefined
  return {
    file: folder?.read(requireApp) ?? readClusterFile(cluster!, { requireApp }).file,
    folder,
    seed() {
      const path = key ?? folder?.clientKey
      if (path === undefined) throw new UsageError('With --cluster, also give your private key with --key.')
      return readKeyFile(path)
    },
  }
}

/** Runs `use` on a connection that has reached the cluster, and closes it. */
export async function withConnection<T>(
  target: Target,
  use: (open: OpenConnection) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  const seed = target.seed()
  const { openConnection } = await import('../runtime/open-connection.js')
  const open = await openConnection(toCluster(target.file), seed)
  try {
    await open.reach(REACH_TIMEOUT_MS, { signal, waitsForNames: true })
    return await use(open)
  } finally {
    await open.close()
  }
}

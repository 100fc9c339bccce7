import { fileURLToPath } from 'node:url'
import { type Client, typedClient } from '../client/index.js'
import { ByzgroveError } from '../codec/index.js'
import { parseKeyFile, readClusterFile, readKeyFile, toCluster } from '../config/index.js'
import type { ApplicationSource } from '../partitions/index.js'
import type { ConnectOptions } from './connect.js'
import { openConnection } from './open-connection.js'

const DEFAULT_CONNECT_TIMEOUT_MS = 10_000

function pathOf(option: string, value: unknown): string {
  if (value instanceof URL) return fileURLToPath(value)
  if (typeof value === 'string') return value
  throw new ByzgroveError('bad-option', `connect needs the path of the ${option} file, as \`${option}\`.`)
}

function seedOf(key: unknown): Uint8Array {
  const isContent = key instanceof Uint8Array || (typeof key === 'string' && key.includes('-----BEGIN'))
  return isContent ? parseKeyFile(key) : readKeyFile(pathOf('key', key))
}

export async function openClient<App extends ApplicationSource>(
  source: App,
  options: ConnectOptions,
): Promise<Client<App>> {
  const { cluster, key, connectTimeoutMs = DEFAULT_CONNECT_TIMEOUT_MS, ...callOptions } = { ...options }
  const { file } = readClusterFile(pathOf('cluster', cluster), { requireApp: false })
  const open = await openConnection(toCluster(file), seedOf(key))
  try {
    const client = typedClient(source, open.connection, () => open.close(), callOptions)
    await open.reach(connectTimeoutMs, callOptions.signal)
    return client
  } catch (error) {
    await open.close()
    throw error
  }
}

import { fileURLToPath } from 'node:url'
import { ByzgroveError } from '../base/index.js'
import { type Client, typedClient } from '../client/index.js'
import {
  type ClusterFile,
  parseEndpoint,
  parseKeyFile,
  readClusterFile,
  readKeyFile,
  toCluster,
  toMultiaddr,
} from '../config/index.js'
import type { ApplicationSource } from '../partitions/index.js'
import type { ConnectOptions, ObserverAddress } from './connect-options.js'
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

export function checkObserver(
  { groups }: ClusterFile,
  { group, address, key }: ObserverAddress,
): ObserverAddress {
  const endpoint = parseEndpoint(String(address))
  const fault = !groups.some(({ name }) => name === group)
    ? `there is no group ${group}`
    : !/^[0-9a-f]{64}$/i.test(key) && 'its key is not 64 hexadecimal digits'
  if (endpoint && !fault) return { group, address: toMultiaddr(endpoint), key: key.toLowerCase() }
  throw new ByzgroveError(
    'bad-option',
    `The observer at ${address} cannot be used: ${fault || 'that is not host:port'}.`,
  )
}

export async function openClient<App extends ApplicationSource>(
  source: App,
  options: ConnectOptions,
): Promise<Client<App>> {
  const {
    cluster,
    key,
    observers = [],
    connectTimeoutMs = DEFAULT_CONNECT_TIMEOUT_MS,
    ...callOptions
  } = { ...options }
  const { file } = readClusterFile(pathOf('cluster', cluster), { requireApp: false })
  const open = await openConnection(
    toCluster(file),
    seedOf(key),
    observers.map((each) => checkObserver(file, each)),
  )
  try {
    const client = typedClient(source, open.connection, () => open.close(), callOptions)
    await open.reach(connectTimeoutMs, {
      signal: callOptions.signal,
      waitsForNames: options.connectTimeoutMs === undefined,
    })
    return client
  } catch (error) {
    await open.close()
    throw error
  }
}

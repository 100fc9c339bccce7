import { ByzgroveError } from '../base/index.js'
import type { PublicKey } from '../crypto/index.js'
import { MAX_PORT, parseEndpoint } from './address.js'
import { type ClusterFile, DEFAULT_INCARNATION, type GroupEntry, replicaIdsOf } from './cluster-file.js'
import { EVERY_ROLE } from './cluster.js'

const LOCAL_CLIENT = 'local'

export interface Completion {
  /** Each replica takes two ports from here up: one for peers and the next for metrics. */
  readonly basePort: number
  /** Asked once for each replica that the file does not list. */
  readonly keyFor: (id: string) => PublicKey
  readonly clientKey: PublicKey
  /** Used unless the file names its own. */
  readonly incarnation?: string
}

/**
 * Places on loopback the replicas that a file only counts. It adds a client that holds every role and,
 * unless others do, administers the cluster. What the file does say is never replaced.
 */
export function completeClusterFile(file: ClusterFile, completion: Completion): ClusterFile {
  const { basePort, keyFor, clientKey, incarnation = DEFAULT_INCARNATION } = completion
  const ports = freePorts(file, basePort)
  const groups = file.groups.map((group): GroupEntry => {
    if (typeof group.replicas !== 'number') return group
    const replicas = replicaIdsOf(group).map((id) => ({
      id,
      key: keyFor(id),
      address: `/ip4/127.0.0.1/tcp/${ports.shift()}`,
      metrics: `127.0.0.1:${ports.shift()}`,
    }))
    return { ...group, replicas }
  })
  const placed = {
    ...file,
    incarnation: file.incarnation === DEFAULT_INCARNATION ? incarnation : file.incarnation,
    groups,
  }
  const listed = file.clients === 'anyone' ? [] : file.clients
  let name = LOCAL_CLIENT
  while (listed.some((client) => client.name === name)) name += '_'
  const local = listed.some(({ key }) => key === clientKey)
    ? []
    : [{ name, key: clientKey, roles: [EVERY_ROLE] }]
  return {
    ...placed,
    clients: file.clients === 'anyone' ? 'anyone' : [...listed, ...local],
    administrators: file.administrators ?? { threshold: 1, keys: [clientKey] },
  }
}

/** Enough ports for the counted replicas, passing over those that listed ones use. */
function freePorts(file: ClusterFile, basePort: number): number[] {
  let needed = 0
  const taken = new Set<number | undefined>()
  for (const { replicas } of file.groups) {
    if (typeof replicas === 'number') needed += 2 * replicas
    else {
      const texts = replicas.flatMap(({ address, listen, metrics }) => [address, listen ?? '', metrics ?? ''])
      for (const text of texts) taken.add(parseEndpoint(text)?.port)
    }
  }
  const ports: number[] = []
  for (let port = basePort; ports.length < needed; port++) {
    if (!Number.isInteger(port) || port < 1 || port > MAX_PORT) {
      const message = `The replicas need ${needed} ports between 1 and ${MAX_PORT}, starting at ${basePort}.`
      throw new ByzgroveError('bad-config', `${message} Pick another base port.`)
    }
    if (!taken.has(port)) ports.push(port)
  }
  return ports
}

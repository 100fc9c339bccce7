/** What every platform's files are made from. */
import { stringify } from 'yaml'
import { ByzgroveError } from '../../base/index.js'
import { toHex } from '../../codec/index.js'
import {
  type ClusterFile,
  type Endpoint,
  isLoopback,
  parseEndpoint,
  type ReplicaDescription,
  toCluster,
} from '../../config/index.js'
import { quote } from '../../config/problems.js'
import { digestOf } from '../../crypto/index.js'

/** A replica that this deployment runs. */
export interface Seat extends ReplicaDescription {
  readonly group: string
  readonly f: number
  readonly endpoint: Endpoint
}

export interface Blueprint {
  readonly file: ClusterFile
  /** The cluster's name, fit for a path, a unit or a DNS label. */
  readonly slug: string
  readonly seats: readonly Seat[]
  readonly image: string
}

export interface Deployment {
  readonly files: Readonly<Record<string, string>>
  /** The cluster file that the replicas are to read. */
  readonly file: ClusterFile
  /** Shell commands and comments, to be followed from the output folder. */
  readonly steps: readonly string[]
  readonly warnings: readonly string[]
}

export const refuse = (message: string): never => {
  throw new ByzgroveError('cannot-deploy', message)
}

const LABEL = /^[a-z]([a-z0-9-]*[a-z0-9])?$/
const SUFFIX_DIGITS = 6

/** A DNS label. A name that had to be changed gets a suffix from its digest, so that two names stay two. */
export function slugOf(name: string, maxLength = 24): string {
  if (LABEL.test(name) && name.length <= maxLength) return name
  const letters = name
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '-')
    .replace(/^[^a-z]+/, '')
  const stem = letters.slice(0, maxLength - SUFFIX_DIGITS - 1).replace(/-$/, '') || 'x'
  return `${stem}-${toHex(digestOf(Buffer.from(name))).slice(0, SUFFIX_DIGITS)}`
}

export function blueprintOf(file: ClusterFile, only?: readonly string[], image?: string): Blueprint {
  if (file.storage === 'memory') {
    refuse(
      'With `storage: memory`, a restart of a whole group could not be recovered from. Deploy with `disk`.',
    )
  }
  const all = toCluster(file).groups.flatMap(({ name: group, f, replicas }) =>
    replicas.map((replica): Seat => ({ ...replica, group, f, endpoint: parseEndpoint(replica.address)! })),
  )
  const unknown = only?.find((name) => !all.some(({ id, zone }) => name === id || name === zone))
  if (unknown !== undefined) refuse(`No replica has the id or zone ${quote(unknown)}.`)
  const seats = all.filter(({ id, zone }) => only?.some((name) => name === id || name === zone) ?? true)
  const slug = slugOf(file.name)
  return { file, slug, seats, image: image ?? `byzgrove-${slug}:local` }
}

/** The cluster file for replicas in containers, which cannot bind the address that others dial. */
export function inContainers({ file, seats }: Blueprint, metricsOf: (seat: Seat) => string): ClusterFile {
  const groups = toCluster(file).groups.map((group) => ({
    ...group,
    replicas: group.replicas.map((replica) => {
      if (isLoopback(parseEndpoint(replica.address)!)) {
        refuse(
          `${replica.id} is on loopback, which a container cannot reach. Give it a host name or another address.`,
        )
      }
      const seat = seats.find(({ id }) => id === replica.id)
      if (!seat) return replica
      const wildcard = /6$/.test(seat.endpoint.protocol) ? '/ip6/::' : '/ip4/0.0.0.0'
      return { ...replica, listen: `${wildcard}/tcp/${seat.endpoint.port}`, metrics: metricsOf(seat) }
    }),
  }))
  return { ...file, groups }
}

export const containerMetricsPort = ({ endpoint }: Seat): number => (endpoint.port === 9100 ? 9101 : 9100)

/** Kubernetes reads YAML 1.1, in which a group named `no` would be a boolean unless it is quoted. */
export const toYaml = (content: unknown): string =>
  stringify(content, { compat: 'yaml-1.1', lineWidth: 0, aliasDuplicateObjects: false })

export const FIRST_BOOT_NOTE =
  '# Once only, for keys that have never voted. After a lost disk, skip this: the replica recovers by itself.'

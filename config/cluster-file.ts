import { ByzgroveError } from '../base/index.js'
import type { Cluster, GroupDescription, ReplicaDescription } from './cluster.js'

/** The incarnation of a file that names none. */
export const DEFAULT_INCARNATION = 'first'

export interface GroupEntry extends Omit<GroupDescription, 'replicas'> {
  /** A count, for replicas that have no addresses or keys yet. */
  readonly replicas: number | readonly ReplicaDescription[]
}

/** A checked cluster file, with its defaults filled in. */
export interface ClusterFile extends Omit<Cluster, 'groups'> {
  /** Absolute paths. There are several while versions run side by side during an upgrade. */
  readonly apps: readonly string[]
  /** What a group tolerates unless it says otherwise. Each group carries its own resolved `f`. */
  readonly f: number
  readonly storage: 'disk' | 'memory'
  /** Worker threads per replica. Absent when the file leaves it to the runtime. */
  readonly workers?: number
  /** The root first, and each group before its children, in the order of the file. */
  readonly groups: readonly GroupEntry[]
}

export const defaultReplicaId = (group: string, index: number): string => `${group}-${index}`

/** The ids of a group's replicas, whether it lists or only counts them. */
export function replicaIdsOf({ name, replicas }: GroupEntry): string[] {
  if (typeof replicas !== 'number') return replicas.map(({ id }) => id)
  return Array.from({ length: replicas }, (_, index) => defaultReplicaId(name, index))
}

/** What replicas and clients run on. Every group must list its replicas. */
export function toCluster(file: ClusterFile): Cluster {
  const { name, incarnation, partitioning, clients, administrators, accessSerial, tuning } = file
  const groups = file.groups.map(({ replicas, ...group }): GroupDescription => {
    if (typeof replicas !== 'number') return { ...group, replicas }
    throw new ByzgroveError(
      'bad-config',
      `Group "${group.name}" lists no replicas, so their addresses and keys are unknown. ` +
        'List them, or use the cluster.yaml that `byzgrove up` writes in its --dir.',
    )
  })
  return {
    name,
    incarnation,
    partitioning,
    groups,
    clients,
    ...(administrators && { administrators }),
    ...(accessSerial && { accessSerial }),
    tuning,
  }
}

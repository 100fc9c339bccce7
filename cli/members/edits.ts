/** From what an administrator asks for to the whole new list that gets signed. */
import { ByzgroveError } from '../../base/index.js'
import type {
  ClientDescription,
  Cluster,
  GroupDescription,
  ReplicaDescription,
} from '../../config/cluster.js'
import { type ClusterFile, formatClusterFile, parseClusterFile, toCluster } from '../../config/index.js'
import { ConfigError, type Problem } from '../../config/problems.js'
import { withAccess, withMembership } from '../../runtime/group-info.js'
import { accessOf, type Change } from '../../wire/index.js'

const invalid = (message: string): never => {
  throw new ByzgroveError('invalid-change', message)
}

export function groupOf({ groups }: Cluster, name: string): GroupDescription {
  return (
    groups.find((each) => each.name === name) ??
    invalid(`There is no group ${name}. There are ${groups.map((each) => each.name).join(', ')}.`)
  )
}

export function groupWith({ groups }: Cluster, id: string): GroupDescription {
  return (
    groups.find(({ replicas }) => replicas.some((each) => each.id === id)) ??
    invalid(`There is no replica ${id}. See \`byzgrove members list\`.`)
  )
}

/** An id that no member has had, since a newcomer's data folder is named by it. */
export function freshId({ name, epoch = 0, replicas }: GroupDescription): string {
  const numbers = replicas.map(({ id }) => Number(/-(\d+)$/.exec(id)?.[1] ?? -1))
  return `${name}-${Math.max(...numbers, replicas.length + epoch - 2) + 1}`
}

/** The file that a change would lead to must itself be a valid one. */
function checked(file: ClusterFile): { cluster: Cluster; warnings: readonly Problem[] } {
  try {
    const { file: parsed, warnings } = parseClusterFile(formatClusterFile(file), 'after the change')
    return { cluster: toCluster(parsed), warnings }
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error
    return invalid(error.problems.map(({ message }) => message.replace(/,? (on|at) line \d+/g, '')).join(' '))
  }
}

export interface Edit {
  readonly change: Change
  readonly warnings: readonly string[]
}

export function editMembers(
  file: ClusterFile,
  before: GroupDescription,
  f: number,
  wanted: readonly ReplicaDescription[],
): Edit {
  const groups = file.groups.map((each) =>
    each.name === before.name ? { ...each, f, replicas: wanted } : each,
  )
  const { cluster, warnings } = checked({ ...file, groups })
  const replicas = groupOf(cluster, before.name).replicas.map(({ id, key, address, zone }) => ({
    id,
    key,
    address,
    zone,
  }))
  const kept = replicas.filter(({ key }) => before.replicas.some((each) => each.key === key))
  if (kept.length <= f)
    invalid(
      `At least ${f + 1} of the replicas of ${before.name} must stay, to hand its state over. Add one first.`,
    )
  const known = checked(file).warnings.map(({ message }) => message)
  return {
    change: { kind: 'members', group: before.name, epoch: (before.epoch ?? 0) + 1, f, replicas },
    warnings: warnings.map(({ message }) => message).filter((message) => !known.includes(message)),
  }
}

export function clientsOf({ clients }: ClusterFile): readonly ClientDescription[] {
  return clients === 'anyone'
    ? invalid('The cluster admits anyone, so it keeps no list of clients.')
    : clients
}

export function editAccess(
  file: ClusterFile,
  edit: Partial<Pick<ClusterFile, 'clients' | 'administrators'>>,
): Edit {
  const { cluster } = checked({ ...file, ...edit, accessSerial: (file.accessSerial ?? 0) + 1 })
  return { change: { kind: 'access', access: accessOf(cluster) }, warnings: [] }
}

/** A cluster file with a change worked in. `local` tells more of newcomers on this machine. */
export function afterChange(
  file: ClusterFile,
  change: Change,
  since: number,
  local: readonly ReplicaDescription[],
): ClusterFile {
  if (change.kind === 'upgrade') return file
  if (change.kind === 'access') return withAccess(file, change.access)
  const { epoch, f, replicas } = change
  const groups = toCluster(file).groups.map((group) =>
    group.name === change.group
      ? withMembership({ ...group, replicas: [...local, ...group.replicas] }, { epoch, f, replicas, since })
      : group,
  )
  return { ...file, groups }
}

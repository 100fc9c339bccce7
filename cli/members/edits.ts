/** From what an administrator asks for to the whole new list that gets signed. */
import { ByzgroveError } from '../../base/index.js'
import type {
  ClientDescription,
  Cluster,
  GroupDescription,
  ReplicaDescription,
} from '../../config/cluster.js'
import {
  type ClusterFile,
  faultOfRetuning,
  formatClusterFile,
  lackOfHost,
  parseClusterFile,
  replicaIdsOf,
  toCluster,
  type Tuning,
  TUNING_NAMES,
} from '../../config/index.js'
import { ConfigError, type Problem, quote } from '../../config/problems.js'
import { HOW_TO_RAISE } from '../../partitions/index.js'
import { withAccess, withMembership } from '../../runtime/group-info.js'
import {
  accessOf,
  type Change,
  changeFor,
  LATEST_LEVEL,
  rulesAt,
  type Settings,
  skipsVersions,
  type Upgrade,
} from '../../wire/index.js'
import { UsageError } from '../output.js'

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

/** Takes `NAME=VALUE` for each setting to change. */
export function editTuning(file: ClusterFile, current: Settings, assignments: readonly string[]): Edit {
  if (!rulesAt(current.level).logHoldsSettings) throw levelTooLow('Tuning through the log')
  const given: Partial<Record<keyof Tuning, number | string>> = {}
  for (const assignment of assignments) {
    const [, written, value] = /^(?:tuning\.)?([^=]*)=(.*)$/s.exec(assignment) ?? []
    const name = TUNING_NAMES.find((each) => each === written)
    if (!name)
      throw new UsageError(`${quote(assignment)} is not NAME=VALUE with one of ${TUNING_NAMES.join(', ')}.`)
    const isText = name === 'timeZone' || name === 'locale'
    if (!isText && !/^\d{1,16}$/.test(value!))
      throw new UsageError(`${name} must be a whole number, and not ${quote(value!)}.`)
    if (name in given) throw new UsageError(`${name} is given twice.`)
    given[name] = isText ? value : Number(value)
  }
  const tuning = { ...current.tuning, ...given } as Tuning
  const fault = faultOfRetuning(
    current.tuning,
    tuning,
    Math.max(...file.groups.map((group) => replicaIdsOf(group).length)),
  )
  if (fault) invalid(fault)
  const lack = lackOfHost(tuning)
  if (lack) invalid(lack)
  const warnings =
    tuning.sessionTimeoutMs < current.tuning.sessionTimeoutMs
      ? [
          'Give clients the new cluster file. One that expects its session to last longer may get outcome-unknown after a pause.',
        ]
      : []
  return {
    change: { kind: 'settings', settings: { ...current, serial: current.serial + 1, tuning } },
    warnings,
  }
}

/** Asked for again, it gives the change that is already in force, so that one cut short is followed to its end. */
export function editLevel(current: Settings): Edit {
  const serial = current.serial + Number(current.level < LATEST_LEVEL)
  return { change: { kind: 'settings', settings: { ...current, level: LATEST_LEVEL, serial } }, warnings: [] }
}

export function editVersion({ level }: Settings, upgrade: Upgrade): Edit {
  const { version, from, dryRun, skip } = upgrade
  if (version > from + 1 && !skip) invalid(skipsVersions(from, version))
  if (rulesAt(level).triesUpgrades) return { change: changeFor(upgrade), warnings: [] }
  if (dryRun) throw levelTooLow('A dry run')
  const warning = `If the migration fails at a partition, the new version takes effect all the same. An all-or-nothing upgrade ${HOW_TO_RAISE}`
  return { change: { kind: 'upgrade', version }, warnings: [warning] }
}

export function editClock({ level }: Settings, lastSerial: number): Edit {
  if (!rulesAt(level).recoversClock) throw levelTooLow('Resetting the clock')
  const warning = 'Commands will see `now` go back, so times that they have stored may lie in the future.'
  return { change: { kind: 'clock', serial: lastSerial + 1 }, warnings: [warning] }
}

export const levelTooLow = (feature: string): ByzgroveError =>
  new ByzgroveError('level-too-low', `${feature} ${HOW_TO_RAISE}`)

/** A cluster file with a change of members or clients worked in. `local` tells more of newcomers on this machine. */
export function afterChange(
  file: ClusterFile,
  change: Change,
  since: number,
  local: readonly ReplicaDescription[],
): ClusterFile {
  if (change.kind === 'access') return withAccess(file, change.access)
  if (change.kind !== 'members') return file
  const { epoch, f, replicas } = change
  const groups = toCluster(file).groups.map((group) =>
    group.name === change.group
      ? withMembership({ ...group, replicas: [...local, ...group.replicas] }, { epoch, f, replicas, since })
      : group,
  )
  return { ...file, groups }
}

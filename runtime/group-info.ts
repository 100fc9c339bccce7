/** The members, clients and settings in force, as the groups' logs have them. */
import { type Connection, readGroupInfo } from '../client/index.js'
import { type ClusterFile, type GroupDescription, toCluster, type Tuning } from '../config/index.js'
import type { Membership } from '../crypto/index.js'
import { type Access, type GroupInfo, type Settings, settingsFrom } from '../wire/index.js'

export async function readGroupInfos(
  connection: Connection,
  groups: readonly string[],
  timeoutMs?: number,
): Promise<Map<string, GroupInfo>> {
  const infos = await Promise.all(groups.map((group) => readGroupInfo(connection, group, timeoutMs)))
  return new Map(groups.map((group, place) => [group, infos[place]!]))
}

/** The latest settings that any of these groups has. `fromFile` is the tuning at protocol level 1. */
export function latestSettings(infos: ReadonlyMap<string, GroupInfo>, fromFile: Tuning): Settings {
  const all = [...infos.values()].map(({ more }) => settingsFrom(more?.settings, fromFile))
  return all.reduce((latest, each) => (each.serial > latest.serial ? each : latest))
}

/** What a cluster file says of how to reach a replica is kept. */
export function withMembership(group: GroupDescription, membership: Membership): GroupDescription {
  const replicas = membership.replicas.map(({ id, key, address, zone }) => {
    const listed = group.replicas.find(
      (each) => each.key === key || (each.id === id && each.address === address),
    )
    return listed ? { ...listed, id, key } : { id, key, address, zone }
  })
  return { ...group, ...membership, replicas }
}

export function withAccess(
  file: ClusterFile,
  { serial, anyone, clients, threshold, administrators: keys }: Access,
): ClusterFile {
  if (serial <= (file.accessSerial ?? 0)) return file
  return {
    ...file,
    accessSerial: serial,
    clients: anyone ? 'anyone' : clients,
    administrators: { threshold, keys },
  }
}

/** A cluster file brought up to date. */
export function withGroupInfos(file: ClusterFile, infos: ReadonlyMap<string, GroupInfo>): ClusterFile {
  const groups = toCluster(file).groups.map((group) => {
    const membership = infos.get(group.name)?.membership
    return membership ? withMembership(group, membership) : group
  })
  return [...infos.values()].reduce((updated: ClusterFile, { access }) => withAccess(updated, access), {
    ...file,
    groups,
    tuning: latestSettings(infos, file.tuning).tuning,
  })
}

/** The members and clients in force, as the groups' logs have them. */
import { askGroup, type Connection } from '../client/index.js'
import { decode, NO_BYTES } from '../codec/index.js'
import { type ClusterFile, type GroupDescription, toCluster } from '../config/index.js'
import type { Membership } from '../crypto/index.js'
import { type Access, type GroupInfo, groupInfoCodec, RESERVED } from '../wire/index.js'

export async function readGroupInfos(
  connection: Connection,
  groups: readonly string[],
  timeoutMs?: number,
): Promise<Map<string, GroupInfo>> {
  const read = async (group: string): Promise<[string, GroupInfo]> => {
    const encoded = await askGroup(connection, group, RESERVED.info, NO_BYTES, { timeoutMs })
    return [group, decode(groupInfoCodec, encoded as Uint8Array)]
  }
  return new Map(await Promise.all(groups.map(read)))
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
  })
}

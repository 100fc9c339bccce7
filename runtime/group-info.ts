/** The members and clients in force, as the groups' logs have them. */
import { askGroup, type Connection } from '../client/index.js'
import { decode, NO_BYTES } from '../codec/index.js'
import { type ClusterFile, type GroupDescription, toCluster } from '../config/index.js'
import { type Access, RESERVED, type Standing, standingCodec, type Term } from '../wire/index.js'

export async function readStandings(
  connection: Connection,
  groups: readonly string[],
  timeoutMs?: number,
): Promise<Map<string, Standing>> {
  const read = async (group: string): Promise<[string, Standing]> => {
    const encoded = await askGroup(connection, group, RESERVED.standing, NO_BYTES, { timeoutMs })
    return [group, decode(standingCodec, encoded as Uint8Array)]
  }
  return new Map(await Promise.all(groups.map(read)))
}

/** What a cluster file says of how to reach a replica is kept. */
export function withTerm(group: GroupDescription, term: Term): GroupDescription {
  const replicas = term.replicas.map(({ id, key, address, zone }) => {
    const listed = group.replicas.find(
      (each) => each.key === key || (each.id === id && each.address === address),
    )
    return listed ? { ...listed, id, key } : { id, key, address, zone }
  })
  return { ...group, ...term, replicas }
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
export function withStandings(file: ClusterFile, standings: ReadonlyMap<string, Standing>): ClusterFile {
  const groups = toCluster(file).groups.map((group) => {
    const term = standings.get(group.name)?.term
    return term ? withTerm(group, term) : group
  })
  return [...standings.values()].reduce((updated: ClusterFile, { access }) => withAccess(updated, access), {
    ...file,
    groups,
  })
}

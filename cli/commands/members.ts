import { existsSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import type { ReplicaDescription } from '../../config/cluster.js'
import { type ClusterFile, formatClusterFile, readKeyFile, toCluster } from '../../config/index.js'
import { printable } from '../../config/problems.js'
import { createKeyring } from '../../crypto/index.js'
import { readGroupInfos, withGroupInfos } from '../../runtime/group-info.js'
import { ensureKey, findFreePorts, type OpenConnection } from '../../runtime/index.js'
import { numbered } from '../../wire/index.js'
import { change, type ChangeOptions, finish, INFO_TIMEOUT_MS, rule } from '../members/change.js'
import {
  clientsOf,
  editAccess,
  editClock,
  editLevel,
  editMembers,
  editTuning,
  editVersion,
  freshId,
  groupOf,
  groupWith,
} from '../members/edits.js'
import { describeProposal, readProposal, signProposal, writeProposal } from '../members/proposal.js'
import { editAdoption, editVoid } from '../members/rulings.js'
import { formatTable, print, tell, UsageError } from '../output.js'
import { type Target, targetOf, type TargetOptions, withConnection } from '../target.js'

interface NewcomerOptions extends ChangeOptions {
  readonly id?: string
  readonly address?: string
  readonly publicKey?: string
  readonly zone?: string
}

interface UpgradeOptions extends ChangeOptions {
  readonly dryRun?: boolean
  readonly skip?: boolean
  /** In seconds. */
  readonly timeout?: number
}

async function currentFile({ connection }: OpenConnection, file: ClusterFile): Promise<ClusterFile> {
  return withGroupInfos(file, await readGroupInfos(connection, connection.layout.tree.names, INFO_TIMEOUT_MS))
}

/** In an `up` folder, a newcomer with no address gets a key and ports on this machine. */
async function newcomer(
  options: NewcomerOptions,
  { folder }: Target,
  id: string,
  local: ReplicaDescription[],
): Promise<ReplicaDescription> {
  const { address, publicKey: key, zone } = options
  if (address !== undefined && key !== undefined) return { id, address, key, zone }
  if (!folder || (address ?? key ?? options.propose) !== undefined)
    throw new UsageError("Give the new replica's --address and --public-key.")
  if (!/^\w[\w-]*$/.test(id) || existsSync(folder.dataOf(id)))
    throw new UsageError(`${id} cannot name a new replica. Give another --id.`)
  const port = await findFreePorts(2)
  local.push({
    id,
    zone,
    key: ensureKey(folder.keyOf(id)),
    address: `/ip4/127.0.0.1/tcp/${port}`,
    metrics: `127.0.0.1:${port + 1}`,
  })
  return local[0]!
}

/** The group of a replica, by the file or by its default id. */
const homeOf =
  (id: string) =>
  ({ cluster }: OpenConnection): string | undefined =>
    cluster.groups.find(
      ({ name, replicas }) => replicas.some((each) => each.id === id) || id.replace(/-\d+$/, '') === name,
    )?.name

export function add(name: string, options: NewcomerOptions): Promise<void> {
  const local: ReplicaDescription[] = []
  return change(
    options,
    ({ cluster }) => groupOf(cluster, name).name,
    async (file, target) => {
      const group = groupOf(toCluster(file), name)
      return editMembers(file, group, group.f, [
        ...group.replicas,
        await newcomer(options, target, options.id ?? freshId(group), local),
      ])
    },
    local,
  )
}

export function replace(id: string, options: NewcomerOptions): Promise<void> {
  const local: ReplicaDescription[] = []
  return change(
    options,
    homeOf(id),
    async (file, target) => {
      const group = groupWith(toCluster(file), id)
      const successor = await newcomer(options, target, options.id ?? freshId(group), local)
      return editMembers(
        file,
        group,
        group.f,
        group.replicas.map((each) => (each.id === id ? successor : each)),
      )
    },
    local,
  )
}

export function remove(id: string, options: ChangeOptions): Promise<void> {
  return change(options, homeOf(id), (file) => {
    const group = groupWith(toCluster(file), id)
    return editMembers(
      file,
      group,
      group.f,
      group.replicas.filter((each) => each.id !== id),
    )
  })
}

export function rotate(id: string, key: string, options: ChangeOptions): Promise<void> {
  return change(options, homeOf(id), (file) => {
    const group = groupWith(toCluster(file), id)
    return editMembers(
      file,
      group,
      group.f,
      group.replicas.map((each) => (each.id === id ? { ...each, key } : each)),
    )
  })
}

export function setF(name: string, f: number, options: ChangeOptions): Promise<void> {
  return change(
    options,
    ({ cluster }) => groupOf(cluster, name).name,
    (file) => {
      const group = groupOf(toCluster(file), name)
      return editMembers(file, group, f, group.replicas)
    },
  )
}

export function addClient(
  name: string,
  key: string,
  options: ChangeOptions & { readonly roles?: string },
): Promise<void> {
  const client = { name, key, roles: options.roles?.split(',') ?? [] }
  const isOther = (each: { name: string; key: string }): boolean =>
    each.name !== name || each.key !== key.toLowerCase()
  return change(options, undefined, (file) =>
    editAccess(file, { clients: [...clientsOf(file).filter(isOther), client] }),
  )
}

export function revokeClient(name: string, options: ChangeOptions): Promise<void> {
  return change(options, undefined, (file) => {
    const clients = clientsOf(file).filter((each) => each.name !== name)
    if (clients.length === clientsOf(file).length)
      throw new ByzgroveError('invalid-change', `There is no client ${name}.`)
    return editAccess(file, { clients })
  })
}

export function setAdministrators(threshold: number, keys: string[], options: ChangeOptions): Promise<void> {
  return change(options, undefined, (file) => editAccess(file, { administrators: { threshold, keys } }))
}

export function upgrade(version: number, options: UpgradeOptions): Promise<void> {
  const { dryRun, skip, timeout } = options
  const timeoutMs = timeout === undefined ? undefined : timeout * 1000
  return change(options, undefined, (_file, _target, inForce) =>
    editVersion(
      inForce.settings,
      numbered({ version, dryRun, skip, timeoutMs }, inForce.version, inForce.attempts),
    ),
  )
}

export function upgradeProtocol(options: ChangeOptions): Promise<void> {
  return change(options, undefined, (_file, _target, { settings }) => editLevel(settings))
}

export function tune(assignments: string[], options: ChangeOptions): Promise<void> {
  return change(
    options,
    ({ connection }) => connection.layout.tree.root,
    (file, _target, { settings }) => editTuning(file, settings, assignments),
  )
}

export function resetClock(options: ChangeOptions): Promise<void> {
  return change(options, undefined, (_file, _target, { settings, clockSerial }) =>
    editClock(settings, clockSerial),
  )
}

export function voidStuck(name: string, options: ChangeOptions): Promise<void> {
  return rule(options, (open) => editVoid(open, groupOf(open.cluster, name).name))
}

export function adopt(id: string, options: ChangeOptions): Promise<void> {
  return rule(options, (open) => editAdoption(open, homeOf(id)(open) ?? groupWith(open.cluster, id).name, id))
}

export function sign(path: string, { key }: { readonly key: string }): void {
  const proposal = signProposal(readProposal(path), createKeyring(readKeyFile(key)))
  writeProposal(path, proposal)
  for (const line of describeProposal(proposal)) print(printable(line))
  tell(`Signed. Signatures so far: ${proposal.signatures.length}.`)
}

export function apply(path: string, options: ChangeOptions): Promise<void> {
  const [proposal, target] = [readProposal(path), targetOf(options)]
  return withConnection(target, (open) => finish(open, target, proposal, options, []))
}

export async function list(options: TargetOptions): Promise<void> {
  const target = targetOf(options)
  const { groups, clients, administrators } = toCluster(
    await withConnection(target, (open) => currentFile(open, target.file)),
  )
  const replicas = groups.flatMap(({ epoch = 0, f, replicas }) =>
    replicas.map(({ id, address, zone = '-', key }) => [id, epoch, f, address, zone, key]),
  )
  print(formatTable([['REPLICA', 'EPOCH', 'F', 'ADDRESS', 'ZONE', 'KEY'], ...replicas]))
  if (clients === 'anyone') print('\nAnyone may call.')
  else
    print(
      `\n${formatTable([['CLIENT', 'ROLES', 'KEY'], ...clients.map(({ name, roles, key }) => [name, roles.join(',') || 'none', key])])}`,
    )
  if (administrators)
    print(`\nA change needs ${administrators.threshold} of:\n${administrators.keys.join('\n')}`)
}

export async function exportFile(options: TargetOptions): Promise<void> {
  const target = targetOf(options)
  const file = await withConnection(target, (open) => currentFile(open, target.file))
  print(
    formatClusterFile(file, {
      relativeTo: target.folder?.path ?? dirname(resolve(options.cluster!)),
    }).trimEnd(),
  )
}

import { existsSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import type { ReplicaDescription } from '../../config/cluster.js'
import { type ClusterFile, formatClusterFile, readKeyFile, toCluster } from '../../config/index.js'
import { printable } from '../../config/problems.js'
import { createKeyring } from '../../crypto/index.js'
import { formatData } from '../../runtime/data.js'
import { replaceFile } from '../../runtime/files.js'
import { readGroupInfos, withGroupInfos } from '../../runtime/group-info.js'
import { ensureKey, findFreePorts, loadReleases, type OpenConnection } from '../../runtime/index.js'
import { applyProposal } from '../members/apply.js'
import {
  afterChange,
  clientsOf,
  type Edit,
  editAccess,
  editMembers,
  freshId,
  groupOf,
  groupWith,
} from '../members/edits.js'
import {
  describeProposal,
  type Proposal,
  readProposal,
  signProposal,
  writeProposal,
} from '../members/proposal.js'
import { complain, formatTable, print, shellWord, tell, UsageError } from '../output.js'
import { type Target, targetOf, type TargetOptions, withConnection } from '../target.js'

interface ChangeOptions extends TargetOptions {
  readonly propose?: string
  readonly force?: boolean
  readonly save?: string
}

interface NewcomerOptions extends ChangeOptions {
  readonly id?: string
  readonly address?: string
  readonly publicKey?: string
  readonly zone?: string
}

const INFO_TIMEOUT_MS = 15_000

async function currentFile(
  { connection }: OpenConnection,
  file: ClusterFile,
  groups = connection.layout.tree.names,
): Promise<ClusterFile> {
  return withGroupInfos(file, await readGroupInfos(connection, groups, INFO_TIMEOUT_MS))
}

/** `scope` names the groups that must be up for the change, if not all. */
async function change(
  options: ChangeOptions,
  scope: ((open: OpenConnection) => string | undefined) | undefined,
  edit: (file: ClusterFile, target: Target) => Edit | Promise<Edit>,
  local: ReplicaDescription[] = [],
): Promise<void> {
  const target = targetOf(options)
  if (options.propose !== undefined && existsSync(options.propose)) {
    throw new ByzgroveError(
      'file-exists',
      `${options.propose} exists, and may hold signatures. Name another file.`,
    )
  }
  await withConnection(target, async (open) => {
    const only = scope?.(open)
    const file = await currentFile(open, target.file, only === undefined ? undefined : [only])
    const { change, warnings } = await edit(file, target)
    for (const warning of warnings) complain('warning', warning)
    const unsigned = { cluster: file.name, incarnation: file.incarnation, change, signatures: [] }
    const { keyring } = open.connection
    const proposal = file.administrators?.keys.includes(keyring.publicKey)
      ? signProposal(unsigned, keyring)
      : unsigned
    if (options.propose === undefined) {
      const needed = file.administrators?.threshold ?? 0
      if (needed > 1)
        throw new UsageError(`A change needs ${needed} signatures. Add --propose FILE to gather them.`)
      return finish(open, target, proposal, options, local)
    }
    writeProposal(options.propose, proposal)
    for (const line of describeProposal(proposal)) print(printable(line))
    tell(
      `Next: \`byzgrove members sign\` by other administrators, then \`byzgrove members apply ${shellWord(options.propose)}\`.`,
    )
  })
}

async function finish(
  open: OpenConnection,
  target: Target,
  proposal: Proposal,
  options: ChangeOptions,
  local: ReplicaDescription[],
): Promise<void> {
  const { folder } = target
  const since = await applyProposal(open, proposal, options.force)
  for (const line of describeProposal(proposal)) print(printable(line))
  // Worked out here and not asked for, since the group may need its newcomer before it answers again.
  const file = afterChange(target.file, proposal.change, since, local)
  if (options.save !== undefined)
    replaceFile(options.save, formatClusterFile(file, { relativeTo: dirname(resolve(options.save)) }))
  if (proposal.change.kind === 'upgrade') return
  if (!folder) return tell('Applied. `byzgrove members export` prints the cluster file as it now stands.')
  folder.write(file)
  const [release] = local.length > 0 ? await loadReleases(file) : []
  for (const { id } of local) {
    const cluster = toCluster(file)
    await formatData(
      { cluster, group: groupWith(cluster, id).name, id, application: release!.application.name },
      folder.dataOf(id),
    )
    tell(`Start it with \`byzgrove replica --dir ${shellWord(folder.path)} --id ${id}\`.`)
  }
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

export function upgrade(version: number, options: ChangeOptions): Promise<void> {
  return change(options, undefined, () => ({ change: { kind: 'upgrade', version }, warnings: [] }))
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

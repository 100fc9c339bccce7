import { existsSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import type { ReplicaDescription } from '../../config/cluster.js'
import { type ClusterFile, formatClusterFile, readKeyFile, toCluster } from '../../config/index.js'
import { plural, printable } from '../../config/problems.js'
import { createKeyring } from '../../crypto/index.js'
import { formatData } from '../../runtime/data.js'
import { latestSettings, readGroupInfos, withGroupInfos } from '../../runtime/group-info.js'
import { ensureKey, findFreePorts, loadReleases, type OpenConnection } from '../../runtime/index.js'
import { replaceFile } from '../../storage/files.js'
import { type Attempts, type GroupInfo, numbered, type Settings } from '../../wire/index.js'
import { applyProposal } from '../members/apply.js'
import {
  clientsOf,
  type Edit,
  editAccess,
  editLevel,
  editMembers,
  editTuning,
  editVersion,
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

interface UpgradeOptions extends ChangeOptions {
  readonly dryRun?: boolean
  readonly skip?: boolean
  /** In seconds. */
  readonly timeout?: number
}

/** What the first group asked says, beyond what a cluster file holds. */
interface InForce {
  readonly version: number
  readonly attempts: Attempts | undefined
  readonly settings: Settings
}

const INFO_TIMEOUT_MS = 15_000

async function currentFile({ connection }: OpenConnection, file: ClusterFile): Promise<ClusterFile> {
  return withGroupInfos(file, await readGroupInfos(connection, connection.layout.tree.names, INFO_TIMEOUT_MS))
}

/** `scope` names the groups that must be up for the change, if not all. */
async function change(
  options: ChangeOptions,
  scope: ((open: OpenConnection) => string | undefined) | undefined,
  edit: (file: ClusterFile, target: Target, inForce: InForce) => Edit | Promise<Edit>,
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
    const { names } = open.connection.layout.tree
    const infos = await readGroupInfos(open.connection, only === undefined ? names : [only], INFO_TIMEOUT_MS)
    const file = withGroupInfos(target.file, infos)
    const [{ version, more }] = [...infos.values()] as [GroupInfo]
    const { change, warnings } = await edit(file, target, {
      version,
      attempts: more?.attempts,
      settings: latestSettings(infos, file.tuning),
    })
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
  const { file, reports = [] } = await applyProposal(open, target.file, proposal, {
    force: options.force,
    local,
  })
  for (const line of describeProposal(proposal)) print(printable(line))
  for (const { partition, written, deleted } of reports)
    print(`  ${partition} would write ${plural(written, 'row')} and delete ${deleted}.`)
  if (options.save !== undefined)
    replaceFile(
      options.save,
      formatClusterFile(file ?? target.file, { relativeTo: dirname(resolve(options.save)) }),
    )
  if (!file) return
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

/** Sets up a cluster's folder from a user's file, or checks that an existing one still fits it. */
import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import {
  type ClusterFile,
  completeClusterFile,
  DEFAULT_INCARNATION,
  fingerprintOf,
  parseEndpoint,
  readClusterFile,
  replicaIdsOf,
  storedTuningOf,
  toCluster,
} from '../../config/index.js'
import { plural } from '../../config/problems.js'
import { moveDurably } from '../../storage/files.js'
import { FILES, readIdentity } from '../../storage/identity.js'
import { lockFolder } from '../../storage/lock.js'
import { accessOf, firstSettings, LATEST_LEVEL, Layout, levelOfFormat, rulesAt } from '../../wire/index.js'
import { formatData, type Owner } from '../data.js'
import { type ClusterFolder, ensureKey, newIncarnation } from './folder.js'
import { isFree } from './free-ports.js'

const DEFAULT_BASE_PORT = 7100

export interface PrepareOptions {
  readonly application: string
  readonly basePort?: number
  /** The protocol level at which a new cluster on disk starts. By default it is the latest. */
  readonly level?: number
  /** The user's file is the folder's own, so there is nothing to compare it with. */
  readonly isOwnFile?: boolean
  /** Fills a new replica's data folder. By default it starts empty. */
  readonly format?: (owner: Owner, path: string) => Promise<unknown>
}

const refuse = (message: string): never => {
  throw new ByzgroveError('data-mismatch', message)
}

export async function prepareFolder(
  source: ClusterFile,
  folder: ClusterFolder,
  options: PrepareOptions,
): Promise<ClusterFile> {
  const stored = folder.exists ? readStored(folder) : undefined
  if (stored) await checkIdle(stored, folder)
  if (stored?.storage === 'disk') return resume(source, stored, folder, options)
  for (const group of source.groups) {
    const stranger = typeof group.replicas === 'number' ? undefined : group.replicas[0]!.id
    if (stranger === undefined) continue
    const remedy = 'Give a count to run the group here, or run `byzgrove replica` on each host.'
    refuse(
      `Group ${group.name} lists its own replicas, such as ${stranger}, and \`up\` makes new ones. ${remedy}`,
    )
  }
  // The final name appears last. Until then no replica has run, so setting up can safely be repeated.
  const draft = `${folder.clusterFile}.new`
  const interrupted = existsSync(draft) ? readClusterFile(draft, { requireApp: false }).file : undefined
  const ids = source.groups.flatMap(replicaIdsOf)
  const orphan = ids.find((id) => existsSync(folder.dataOf(id)) && readdirSync(folder.dataOf(id)).length > 0)
  if (orphan !== undefined && !interrupted) {
    refuse(
      `${folder.dataOf(orphan)} is not empty, and ${folder.clusterFile} does not describe it. Pick another --dir.`,
    )
  }
  const { application, level = LATEST_LEVEL } = options
  // The folder's file says what is in force. A backup brings its own level, and so its own defaults.
  const { tuning } = options.format ? source : firstSettings(level, source.tuning)
  const file = place(
    { ...source, tuning },
    folder,
    options.basePort,
    interrupted?.incarnation ?? newIncarnation(),
  )
  folder.write(file, draft)
  const cluster = toCluster(file)
  const format = options.format ?? ((owner, path) => formatData(owner, path, level))
  for (const { name: group, replicas } of file.storage === 'disk' ? cluster.groups : []) {
    for (const { id } of replicas) await format({ cluster, group, id, application }, folder.dataOf(id))
  }
  moveDurably(draft, folder.clusterFile)
  return file
}

function readStored(folder: ClusterFolder): ClusterFile {
  const stored = folder.read(false)
  if (stored.groups.every(({ replicas }) => typeof replicas !== 'number')) return stored
  return refuse(`${folder.clusterFile} is your own file, and \`up\` would overwrite it. Pick another --dir.`)
}

/** Rewriting the file of a running cluster would point its clients at other ports, or another incarnation. */
async function checkIdle(stored: ClusterFile, folder: ClusterFolder): Promise<void> {
  for (const { id, address } of toCluster(stored).groups.flatMap(({ replicas }) => replicas)) {
    if (existsSync(join(folder.dataOf(id), FILES.lock))) checkUnlocked(folder, id)
    const { port } = parseEndpoint(address)!
    if (stored.storage === 'disk' || (await isFree(port))) continue
    const remedy = 'Stop it first, or pick another --dir and --base-port.'
    throw new ByzgroveError(
      'port-taken',
      `Port ${port} is taken, so the cluster in ${folder.path} may be up. ${remedy}`,
    )
  }
}

function checkUnlocked(folder: ClusterFolder, id: string): void {
  try {
    lockFolder(folder.dataOf(id))()
  } catch (error) {
    if (!(error instanceof ByzgroveError) || error.code !== 'data-locked') throw error
    const [holder] = error.message.split(' Stop ')
    const remedy = 'Stop it with Ctrl-C where it was started, or pick another --dir and --base-port.'
    throw new ByzgroveError(error.code, `The cluster is already up: ${holder} ${remedy}`)
  }
}

function place(
  source: ClusterFile,
  folder: ClusterFolder,
  port: number | undefined,
  incarnation: string,
): ClusterFile {
  return completeClusterFile(source, {
    basePort: port ?? DEFAULT_BASE_PORT,
    keyFor: (id) => ensureKey(folder.keyOf(id)),
    clientKey: ensureKey(folder.clientKey),
    incarnation,
  })
}

function resume(
  source: ClusterFile,
  stored: ClusterFile,
  folder: ClusterFolder,
  { basePort, isOwnFile }: PrepareOptions,
): ClusterFile {
  const isTuningInLog = holdsSettings(stored, folder)
  if (!isOwnFile) checkFits(source, stored, folder, isTuningInLog)
  checkRecoverable(stored, folder)
  let port = basePort
  const groups = toCluster(stored).groups.map((group) => ({
    ...group,
    replicas: group.replicas.map((replica) =>
      port === undefined
        ? replica
        : { ...replica, address: `/ip4/127.0.0.1/tcp/${port++}`, metrics: `127.0.0.1:${port++}` },
    ),
  }))
  const file = {
    ...stored,
    groups,
    apps: source.apps,
    workers: source.workers,
    tuning: isTuningInLog ? stored.tuning : firstSettings(1, source.tuning).tuning,
  }
  folder.write(file)
  return file
}

/** Whether the cluster has reached a level at which its tuning no longer comes from a file. */
function holdsSettings(stored: ClusterFile, folder: ClusterFolder): boolean {
  const folders = stored.groups.flatMap(replicaIdsOf).map((id) => folder.dataOf(id))
  return folders.some(
    (path) =>
      existsSync(join(path, FILES.identity)) &&
      rulesAt(levelOfFormat(readIdentity(path).format)).logHoldsSettings,
  )
}

/** Members, clients and tuning are compared only until the log may have changed them. */
function checkFits(
  source: ClusterFile,
  stored: ClusterFile,
  folder: ClusterFolder,
  isTuningInLog: boolean,
): void {
  const { incarnation } = source.incarnation === DEFAULT_INCARNATION ? stored : source
  const clientKey = ensureKey(folder.clientKey)
  const wanted = completeClusterFile(source, { basePort: 1, keyFor: (id) => id, clientKey, incarnation })
  const unchanged = stored.groups.filter(({ epoch }) => !epoch).map(({ name }) => name)
  const [ours, theirs] = [wanted, stored].map((file) => {
    const cluster = toCluster(file)
    const tuning = isTuningInLog && unchanged.length < stored.groups.length ? {} : storedTuningOf(file.tuning)
    const facts: Record<string, string> = { ...fingerprintOf(cluster), ...tuning, storage: file.storage }
    for (const { name, f, replicas } of cluster.groups) {
      if (unchanged.includes(name))
        facts[`group ${name}`] = `${plural(replicas.length, 'replica')} with f = ${f}`
    }
    return { facts, access: JSON.stringify(accessOf(cluster)) }
  })
  const differing = Object.keys(ours!.facts).find((fact) => ours!.facts[fact] !== theirs!.facts[fact])
  if (differing !== undefined) {
    const tune = differing.startsWith('tuning.') ? ' and use `byzgrove members tune`' : ''
    refuse(
      `${folder.path} holds a cluster whose ${differing} is "${theirs!.facts[differing]}", and the file says ` +
        `"${ours!.facts[differing]}". Undo the edit${tune}, or pick another --dir to start afresh.`,
    )
  }
  if (!stored.accessSerial && ours!.access !== theirs!.access) {
    refuse(
      `${folder.path} holds a cluster with other clients or administrators than the file lists. ` +
        'Undo the edit and use `byzgrove members`, or pick another --dir to start afresh.',
    )
  }
}

function checkRecoverable(stored: ClusterFile, folder: ClusterFolder): void {
  const layout = new Layout(toCluster(stored))
  for (const group of stored.groups) {
    const ids = replicaIdsOf(group)
    const gone = ids.filter((id) => !existsSync(folder.dataOf(id)))
    if (ids.length - gone.length >= layout.committeeOf(group.name).quorum) continue
    throw new ByzgroveError(
      'data-damaged',
      `The data of ${gone.join(', ')} is gone, which is more than ${group.name} can recover from. ` +
        `Restore a backup, or remove ${folder.path} to start afresh.`,
    )
  }
}

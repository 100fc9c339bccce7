/** Testbeds of real processes: a cluster started for the purpose, or one that is already running. */
import { randomBytes } from 'node:crypto'
import { mkdirSync, readdirSync, renameSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import type { Connection } from '../../client/index.js'
import { type Cluster, type ClusterFile, EVERY_ROLE, replicaIdsOf } from '../../config/index.js'
import { createKeyring, SEED_BYTES } from '../../crypto/index.js'
import type { Application } from '../../partitions/index.js'
import type { LocalCluster, OpenConnection } from '../../runtime/index.js'
import { confirmLevel } from '../levels.js'
import { isOfAnyBuild, OWN_TOOLKIT, type Toolkit } from '../toolkit.js'
import type { Reading, Testbed } from './testbed.js'

const MAX_LOCAL_REPLICAS = 64
const REACH_TIMEOUT_MS = 10_000
const READ_TIMEOUT_MS = 3000

const newSeeds = (count: number): Uint8Array[] => Array.from({ length: count }, () => randomBytes(SEED_BYTES))

class RealTestbed implements Testbed {
  readonly cluster: Cluster
  readonly durability: string
  readonly ownKeys: boolean
  loaded: Testbed['loaded']

  constructor(
    readonly kind: 'local' | 'running',
    readonly toolkit: Toolkit,
    file: ClusterFile,
    readonly application: Application,
    private readonly seeds: readonly Uint8Array[],
    private readonly observer: OpenConnection,
    readonly power: Testbed['power'],
  ) {
    this.cluster = observer.cluster
    const durability = file.storage === 'disk' ? 'synced to disk' : 'in memory'
    this.durability = kind === 'local' ? durability : `${durability}, by the cluster file`
    this.ownKeys = new Set(seeds).size === seeds.length
  }

  async withClients<T>(count: number, use: (connections: readonly Connection[]) => Promise<T>): Promise<T> {
    const opened: OpenConnection[] = []
    try {
      for (const seed of this.seeds.slice(0, count)) {
        opened.push(await this.toolkit.openConnection(this.cluster, seed))
        await opened.at(-1)!.reach(REACH_TIMEOUT_MS)
      }
      return await use(opened.map(({ connection }) => connection))
    } finally {
      await Promise.all(opened.map((open) => open.close()))
    }
  }

  nowMs(): number {
    return performance.now()
  }

  after(delayMs: number, action: () => void): void {
    setTimeout(action, delayMs)
  }

  async read(timeoutMs = READ_TIMEOUT_MS): Promise<Reading[]> {
    const statuses = await this.toolkit.inspectCluster(this.observer, timeoutMs)
    return statuses.flatMap(({ id, report }) => (report ? [{ id, report }] : []))
  }
}

async function withObserver<T>(
  kind: 'local' | 'running',
  toolkit: Toolkit,
  file: ClusterFile,
  seeds: readonly Uint8Array[],
  use: (testbed: Testbed) => Promise<T>,
  power?: Testbed['power'],
): Promise<T> {
  const { application } = (await toolkit.loadReleases(file)).at(-1)!
  const observer = await toolkit.openConnection(toolkit.toCluster(file), seeds[0]!)
  try {
    await observer.reach(REACH_TIMEOUT_MS)
    return await use(new RealTestbed(kind, toolkit, file, application, seeds, observer, power))
  } finally {
    await observer.close()
  }
}

export interface LocalOptions {
  /** The most clients that a run will ask for. */
  readonly clients: number
  /** A folder for the replicas' CPU profiles. */
  readonly profile?: string
  readonly nodeArguments?: readonly string[]
  readonly level?: number
  /** The build to run, if not this one. */
  readonly toolkit?: Toolkit
}

export async function withLocalTestbed<T>(
  source: ClusterFile,
  { clients: count, profile, nodeArguments: given = [], level, toolkit = OWN_TOOLKIT }: LocalOptions,
  use: (testbed: Testbed, local: LocalCluster) => Promise<T>,
): Promise<T> {
  const replicas = source.groups.flatMap(replicaIdsOf).length
  if (replicas > MAX_LOCAL_REPLICAS) {
    const message = `That is ${replicas} processes, and at most ${MAX_LOCAL_REPLICAS} are started. Use --simulated.`
    throw new ByzgroveError('bad-option', message)
  }
  const seeds = newSeeds(count)
  const clients = seeds.map((seed, place) => {
    return { name: `bench-${place}`, key: createKeyring(seed).publicKey, roles: [EVERY_ROLE] }
  })
  if (profile !== undefined) mkdirSync(profile, { recursive: true })
  const profiling = profile === undefined ? [] : ['--cpu-prof', `--cpu-prof-dir=${resolve(profile)}`]
  const nodeArguments = [...given, ...profiling]
  const ids = new Map<string, string>()
  let stopped: ByzgroveError | undefined
  const onExit = (reason: ByzgroveError): void => void (stopped = reason)
  try {
    return await toolkit.withTemporaryCluster(
      { ...source, clients },
      { nodeArguments, onExit, level },
      (local) => {
        for (const { id, pid } of local.processes.values()) ids.set(String(pid), id)
        const power: Testbed['power'] = {
          async kill(id) {
            const [replica, earlier] = [local.processes.get(id), stopped]
            replica?.signal('SIGKILL')
            // This exit is meant, so it explains no later failure.
            if ((await replica?.exited) === stopped) stopped = earlier
          },
          restart(id) {
            const { pid, listening } = local.startReplica(id)
            ids.set(String(pid), id)
            return listening
          },
        }
        const useAtLevel = async (testbed: Testbed): Promise<T> => {
          if (level !== undefined) confirmLevel(level, await testbed.read())
          return use(testbed, local)
        }
        return withObserver('local', toolkit, local.file, seeds, useAtLevel, power)
      },
    )
  } catch (error) {
    // The logs go with the folder, so this is the only trace of why a replica stopped.
    if (!stopped || !isOfAnyBuild(error) || error.cause) throw error
    throw new ByzgroveError(error.code, `${error.message} Before that: ${stopped.message}`, {
      cause: stopped,
    })
  } finally {
    if (profile !== undefined) nameProfiles(profile, ids)
  }
}

/** Node names a profile by time, process and thread. This puts the replica's id in front. */
function nameProfiles(folder: string, ids: ReadonlyMap<string, string>): void {
  for (const name of readdirSync(folder)) {
    const id = ids.get(/^CPU\.\d+\.\d+\.(\d+)\./.exec(name)?.[1] ?? '')
    if (id !== undefined) renameSync(join(folder, name), join(folder, id + name.slice('CPU'.length)))
  }
}

/** Clients get keys of their own only where the cluster admits anyone. */
export function withRunningTestbed<T>(
  file: ClusterFile,
  seed: Uint8Array,
  clients: number,
  use: (testbed: Testbed) => Promise<T>,
): Promise<T> {
  const seeds = file.clients === 'anyone' ? newSeeds(clients) : Array<Uint8Array>(clients).fill(seed)
  return withObserver('running', OWN_TOOLKIT, file, seeds, use)
}

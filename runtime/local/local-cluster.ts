/** A whole cluster on this machine, with one process for each replica. */
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { ByzgroveError, messageOf } from '../../base/index.js'
import { type Cluster, type ClusterFile, parseEndpoint, readKeyFile, toCluster } from '../../config/index.js'
import { systemResolver } from '../../net/resolver.js'
import { inspectCluster, type ReplicaStatus } from '../inspect.js'
import { type OpenConnection, openConnection } from '../open-connection.js'
import type { ClusterFolder } from './folder.js'
import { ReplicaProcess, type SpawnOptions } from './replica-process.js'

const READY_TIMEOUT_MS = 120_000
const POLL_MS = 100

export interface LocalClusterOptions extends SpawnOptions {
  readonly workers?: number
  /** A replica has stopped, and not because the cluster is stopping. It stays down. */
  readonly onExit?: (reason: ByzgroveError, stillRunning: number) => void
  /** Application code has ended a replica, which is therefore started again. */
  readonly onRestart?: (reason: ByzgroveError) => void
}

export class LocalCluster {
  readonly cluster: Cluster
  readonly processes = new Map<string, ReplicaProcess>()
  private state: 'starting' | 'running' | 'stopping' = 'starting'
  private readonly stopping = new AbortController()
  private onFailedStart: ((reason: ByzgroveError) => void) | undefined

  constructor(
    readonly folder: ClusterFolder,
    readonly file: ClusterFile,
    private readonly options: LocalClusterOptions = {},
  ) {
    this.cluster = toCluster(file)
  }

  /** Resolves when every group answers. On failure, or after `stop`, nothing is left running. */
  async start(): Promise<void> {
    try {
      const replicas = this.cluster.groups.flatMap((group) => group.replicas)
      for (const { id, address, metrics } of replicas) {
        for (const each of metrics === undefined ? [address] : [address, metrics])
          await checkFree(each, id, this.stopping.signal)
      }
      const firstBoot = this.file.storage === 'memory' ? ['--first-boot'] : []
      const failed = new Promise<ByzgroveError>((resolve) => (this.onFailedStart = resolve))
      // One that exits first is either started again, or fails the start.
      const listening = replicas.map(({ id }) => this.startReplica(id, firstBoot).listening.catch(() => {}))
      const ready = Promise.all(listening).then(() => this.untilReady())
      ready.catch(() => {})
      const failure = await Promise.race([ready, failed])
      if (failure) throw failure
      if (this.state === 'starting') this.state = 'running'
    } catch (error) {
      await this.stop()
      throw error
    }
  }

  startReplica(id: string, more: readonly string[] = []): ReplicaProcess {
    if (this.state === 'stopping') throw new ByzgroveError('closed', 'The cluster is stopping.')
    const { workers, nodeArguments, replicaArguments = [], onExit, onRestart } = this.options
    const all = [
      ...(workers === undefined ? [] : ['--workers', String(workers)]),
      ...replicaArguments,
      ...more,
    ]
    const started = new ReplicaProcess(this.folder, id, { nodeArguments, replicaArguments: all })
    this.processes.set(id, started)
    void started.exited.then((reason) => {
      if (this.processes.get(id) === started) this.processes.delete(id)
      if (this.state !== 'stopping' && started.wasEndedByCode) {
        onRestart?.(reason)
        this.startReplica(id)
      } else if (this.state === 'running') onExit?.(reason, this.processes.size)
      else this.onFailedStart?.(reason)
    })
    return started
  }

  /** A connection with the folder's own client key. */
  connect(): Promise<OpenConnection> {
    return openConnection(this.cluster, readKeyFile(this.folder.clientKey))
  }

  async stop(): Promise<void> {
    this.state = 'stopping'
    this.stopping.abort()
    await Promise.all([...this.processes.values()].map((each) => each.stop()))
  }

  private async untilReady(): Promise<void> {
    const open = await this.connect()
    try {
      const deadlineMs = performance.now() + READY_TIMEOUT_MS
      while (this.state === 'starting') {
        const waiting = groupsNotReady(open, await inspectCluster(open, 2000))
        if (waiting.length === 0) return
        if (performance.now() > deadlineMs) {
          const message = `${waiting.join(', ')} did not become ready. See the logs in ${this.folder.logs}.`
          throw new ByzgroveError('unreachable', message)
        }
        await sleep(POLL_MS)
      }
    } finally {
      await open.close()
    }
  }
}

function groupsNotReady({ connection }: OpenConnection, statuses: readonly ReplicaStatus[]): string[] {
  return connection.committees().flatMap(({ group, size, quorum }) => {
    const reports = statuses.flatMap((status) => (status.group === group && status.report) || [])
    const serving = reports.filter(
      ({ phase, host }) => phase === 'serving' && Number(host.linked) >= reports.length,
    )
    return reports.length === size && serving.length >= quorum ? [] : [group]
  })
}

/** Finding a taken port here gives one line, where twelve processes would each give their own. */
async function checkFree(address: string, id: string, signal: AbortSignal): Promise<void> {
  const { host, port } = parseEndpoint(address)!
  const ip = await systemResolver.addressToBind(host, signal).catch((cause: unknown) => {
    throw new ByzgroveError('cannot-listen', `${id} cannot listen on ${address}: ${messageOf(cause)}.`, {
      cause,
    })
  })
  return new Promise((resolve, reject) => {
    const server = createServer().listen(port, ip, () => server.close(() => resolve()))
    server.on('error', (error: NodeJS.ErrnoException) => {
      const cause =
        error.code === 'EADDRINUSE'
          ? 'is taken. Is the cluster already up?'
          : `cannot be used (${error.code}).`
      reject(
        new ByzgroveError(
          'port-taken',
          `Port ${port}, which ${id} needs, ${cause} Pick others with --base-port.`,
        ),
      )
    })
  })
}

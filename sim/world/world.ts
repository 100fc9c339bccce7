import { ByzgroveError, type Log } from '../../base/index.js'
import { type ClusterFile, replicaIdsOf } from '../../config/cluster-file.js'
import { type Cluster, EVERY_ROLE } from '../../config/cluster.js'
import type { Limits } from '../../config/index.js'
import type { Application } from '../../partitions/index.js'
import type { Outside, Probe } from '../../replica/index.js'
import { type Change, changeStatement, LATEST_LEVEL, type SignedChange } from '../../wire/index.js'
import { ClientHost } from './client-host.js'
import { type Costs, FREE } from './costs.js'
import { simulatedKeyring } from './keyring.js'
import { type Endpoint, SimulatedNetwork } from './network.js'
import { Random } from './random.js'
import { ReplicaHost } from './replica-host.js'
import { Timeline } from './timeline.js'

/** The client that holds every role and administers the cluster, if the file lists none. */
export const DEFAULT_CLIENT = 'local'

export interface WorldOptions {
  readonly seed: number
  /** What clocks show at the start. The default is the first moment of 2030. */
  readonly epochMs?: number
  /** Its keys and addresses are replaced by simulated ones. */
  readonly file: Omit<ClusterFile, 'apps' | 'f' | 'storage'>
  readonly applications: readonly Application[]
  /** The protocol level that the cluster starts at. The default is the latest. */
  readonly level?: number
  readonly limits?: Limits
  /** By default, computing and bandwidth are free. */
  readonly costs?: Costs
  /** A link's usual one-way delay. The default is a fraction of a millisecond. */
  readonly delayOf?: (from: Endpoint, to: Endpoint, random: Random) => number
  readonly log?: Log
}

/** A whole cluster in one process, on simulated time. It runs the same replica and client as production. */
export class World {
  readonly epochMs: number
  readonly timeline = new Timeline()
  readonly random: Random
  readonly network: SimulatedNetwork
  readonly cluster: Cluster
  readonly applications: readonly Application[]
  readonly level: number
  readonly costs: Costs
  readonly hosts: ReplicaHost[] = []
  readonly clients: ClientHost[] = []
  readonly keyringOf = simulatedKeyring
  /** A client has something new to send. */
  onClientWork: (() => void) | undefined
  /** Makes a probe for each replica that starts, besides any that its host has. */
  probeFor: ((host: ReplicaHost) => Probe) | undefined
  /** Stands for the outside services. By default none ever answers. */
  outside: (host: ReplicaHost, ...call: Parameters<Outside>) => () => void = () => () => {}
  /** A replica has stopped by itself. By default that fails the run. */
  onFatal: (host: ReplicaHost, error: unknown) => void = (_host, error) => {
    throw error
  }

  constructor(private readonly options: WorldOptions) {
    const { seed, applications, delayOf = (_from, _to, random) => 0.1 + random.next() / 4 } = options
    this.epochMs = options.epochMs ?? Date.UTC(2030, 0, 1)
    this.applications = applications
    this.level = options.level ?? LATEST_LEVEL
    this.costs = options.costs ?? FREE
    this.random = new Random(seed)
    const delays = this.random.fork()
    this.network = new SimulatedNetwork(this.timeline, this.random.fork(), (from, to) =>
      delayOf(from, to, delays),
    )
    this.cluster = { ...this.place(options.file), limits: options.limits }
    for (const { name, replicas } of this.cluster.groups)
      for (const { id } of replicas) this.addHost(id, name)
  }

  readonly log: Log = (level, message, fields) =>
    this.options.log?.(level, message, { timeMs: Math.round(this.timeline.elapsedMs), ...fields })

  /** What a correct wall clock shows. */
  get clockMs(): number {
    return this.epochMs + Math.floor(this.timeline.elapsedMs)
  }

  start(): this {
    for (const host of this.hosts) host.start()
    return this
  }

  /** Adds a machine, not yet started. With `keyOf`, it holds another replica's key. */
  addHost(id: string, group: string, keyOf = id): ReplicaHost {
    const host = new ReplicaHost(this, id, group, this.keyringOf(`replica ${keyOf}`), this.cluster)
    this.hosts.push(host)
    return host
  }

  host(id: string): ReplicaHost {
    const host = this.hosts.find((each) => each.id === id)
    if (host) return host
    const ids = this.hosts.map((each) => each.id).join(', ')
    throw new ByzgroveError('unknown-replica', `There is no replica ${JSON.stringify(id)}. There are ${ids}.`)
  }

  hostsOf(group: string): ReplicaHost[] {
    return this.hosts.filter((host) => host.group === group)
  }

  /** The running replica that leads the highest view of a group. */
  primaryOf(group: string): ReplicaHost | undefined {
    const reports = this.hostsOf(group).flatMap((host) =>
      host.replica ? [{ ...host.replica.report(), host }] : [],
    )
    return reports.filter(({ primary }) => primary).sort((a, b) => b.epoch - a.epoch || b.view - a.view)[0]
      ?.host
  }

  /** Starts a client process with the key of the client called `name`. */
  addClient(name = DEFAULT_CLIENT): ClientHost {
    const client = new ClientHost(
      this,
      `${name}#${this.clients.length}`,
      this.keyringOf(`client ${name}`),
      this.cluster,
    )
    this.clients.push(client)
    return client
  }

  /** A change with the signature of the cluster's administrator. */
  signed(change: Change): SignedChange {
    const keyring = this.keyringOf(`client ${DEFAULT_CLIENT}`)
    const signature = keyring.sign(changeStatement(this.cluster, change))
    return { change, signatures: [{ key: keyring.publicKey, signature }] }
  }

  private place({ name, incarnation, partitioning, groups, clients, tuning }: WorldOptions['file']): Cluster {
    const keyOf = (owner: string): string => this.keyringOf(owner).publicKey
    const listed =
      clients !== 'anyone' && clients.length === 0 ? [{ name: DEFAULT_CLIENT, roles: [EVERY_ROLE] }] : clients
    return {
      name,
      incarnation,
      partitioning,
      tuning,
      groups: groups.map(({ name, parent, auxiliary, from, f, ...group }) => ({
        name,
        parent,
        auxiliary,
        from,
        f,
        replicas: replicaIdsOf({ name, auxiliary, f, ...group }).map((id) => ({
          id,
          key: keyOf(`replica ${id}`),
          address: `simulated/${id}`,
        })),
      })),
      clients:
        listed === 'anyone'
          ? listed
          : listed.map(({ name, roles }) => ({ name, roles, key: keyOf(`client ${name}`) })),
      administrators: { threshold: 1, keys: [keyOf(`client ${DEFAULT_CLIENT}`)] },
    }
  }
}

import { ByzgroveError } from '../base/index.js'
import { type CallOptions, type Client, typedClient } from '../client/index.js'
import { parseClusterFile, readClusterFile } from '../config/index.js'
import { applicationOf, type ApplicationSource } from '../partitions/index.js'
import { environmentOf, firstSettings, type MigrationReport } from '../wire/index.js'
import { Driver } from './driver.js'
import { FailureLog, type SimulatedFailure } from './failures.js'
import { startMsOf } from './start.js'
import { upgradeTo } from './upgrade.js'
import { DEFAULT_CLIENT, World } from './world/index.js'

/** Which cluster {@link simulate} runs. */
export interface SimulateOptions {
  /** The path of a cluster file, or its text. The default is one group of four replicas. */
  readonly cluster?: string
  /** Decides every delay and every lost write. The same seed gives the same run. The default is 1. */
  readonly seed?: number
  /**
   * What clocks show at first: a date, milliseconds since 1970, or an ISO 8601 text, which is in UTC unless it has an
   * offset. The default is `2030-01-01`.
   */
  readonly start?: Date | number | string
}

/** Who a simulated client is, and how it calls. */
export interface SimulatedClientOptions extends CallOptions {
  /** The name of a client in the cluster file, whose roles the calls then have. The default is the first. */
  readonly as?: string
}

/** How a simulated cluster goes to another version. */
export interface SimulatedUpgradeOptions {
  /** Passes over the versions in between, and any rows left to migrate, as `members upgrade --skip` does. */
  readonly skip?: boolean
}

/** A cluster on simulated time. Time moves while a call is awaited, or during `advance`. */
export interface Simulation<App extends ApplicationSource> {
  /** The ids of all replicas, such as `east-0`. */
  readonly replicas: readonly string[]
  /** Simulated milliseconds since the start. */
  readonly elapsedMs: number
  /** The simulated time, in milliseconds since 1970. */
  readonly now: number
  /** The commands that nobody waited for and that have failed so far, oldest first. `close` warns of any left unread. */
  readonly failures: readonly SimulatedFailure[]
  /** Starts another client, with a connection of its own. */
  client(options?: SimulatedClientOptions): Client<App>
  /** The id of the running replica that leads a group, if one does. */
  primaryOf(group: string): string | undefined
  /** Cuts the power of a replica, or of every replica of a group. Unsynced writes may be lost or torn. */
  crash(replicaOrGroup: string): void
  /** Crashes it and erases its disk. */
  wipe(replicaOrGroup: string): void
  /** Starts it from what its disk holds. One that is running is left alone. */
  restart(replicaOrGroup: string): void
  /** Cuts its links to everything else, until `heal`. */
  isolate(replicaOrGroup: string): void
  /** Mends every link that `isolate` has cut. */
  heal(): void
  /**
   * Restarts the replicas with another version loaded, and upgrades to it as `members upgrade` does. It resolves
   * once every row is migrated, with the same simulation, whose new clients have that version's commands.
   */
  upgrade<Next extends ApplicationSource>(
    next: Next,
    options?: SimulatedUpgradeOptions,
  ): Promise<Simulation<Next>>
  /** As `upgrade`, but a dry run. It resolves with what the migration would do, or rejects as the upgrade would. */
  tryUpgrade(next: ApplicationSource, options?: SimulatedUpgradeOptions): Promise<MigrationReport[]>
  /** Lets this much simulated time pass. If that is over a minute, it leaps over the time in which nothing is due. */
  advance(durationMs: number): Promise<void>
  /** Closes every client and stops every replica. */
  close(): Promise<void>
  [Symbol.asyncDispose](): Promise<void>
}

const ONE_GROUP = 'name: simulated\ntree:\n  main: {}\n'

/** Puts a user's handle on a world. It sees the failures of replicas that start afterwards. */
export function simulationOf<App extends ApplicationSource>(
  source: App,
  world: World,
  driver: Driver = new Driver(world),
  failures: FailureLog = new FailureLog(world),
): Simulation<App> {
  const hostsOf = (name: string): World['hosts'] =>
    world.hostsOf(name).length > 0 ? world.hostsOf(name) : [world.host(name)]
  const close = (): Promise<void> => {
    for (const client of world.clients) client.close()
    for (const host of world.hosts) host.crash()
    failures.close()
    return Promise.resolve()
  }
  return {
    replicas: world.hosts.map(({ id }) => id),
    get elapsedMs() {
      return world.timeline.elapsedMs
    },
    get now() {
      return world.clockMs
    },
    get failures() {
      return failures.read()
    },
    client({ as, ...options } = {}) {
      const { clients } = world.cluster
      const names = clients === 'anyone' ? [as ?? DEFAULT_CLIENT] : clients.map(({ name }) => name)
      if (as !== undefined && !names.includes(as)) {
        throw new ByzgroveError(
          'not-authorized',
          `The cluster's clients are ${names.join(', ')}, and not ${as}.`,
        )
      }
      const host = world.addClient(as ?? names[0])
      return typedClient(source, host.connection, () => Promise.resolve(host.close()), options)
    },
    primaryOf: (group) => world.primaryOf(group)?.id,
    crash: (name) => hostsOf(name).forEach((host) => host.crash()),
    wipe: (name) => hostsOf(name).forEach((host) => host.wipe()),
    restart: (name) => hostsOf(name).forEach((host) => host.start()),
    isolate(name) {
      const inside = new Set<unknown>(hostsOf(name))
      world.network.block((from, to) => inside.has(from) !== inside.has(to))
    },
    heal: () => world.network.heal(),
    async upgrade(next, { skip = false } = {}) {
      await upgradeTo(world, driver, applicationOf(next), { skip, dryRun: false })
      return simulationOf(next, world, driver, failures)
    },
    tryUpgrade: async (next, { skip = false } = {}) =>
      upgradeTo(world, driver, applicationOf(next), { skip, dryRun: true }),
    advance: (durationMs) => driver.sleep(durationMs),
    close,
    [Symbol.asyncDispose]: close,
  }
}

/** Starts a whole cluster inside this process, with the replica and client code that production runs. */
export function simulate<App extends ApplicationSource>(
  source: App,
  { cluster = ONE_GROUP, seed = 1, start }: SimulateOptions = {},
): Promise<Simulation<App>> {
  return new Promise((resolve) => {
    const isText = /\n|: /.test(cluster)
    const { file } = isText
      ? parseClusterFile(cluster, 'cluster.yaml')
      : readClusterFile(cluster, { requireApp: false })
    const epochMs = start === undefined ? undefined : startMsOf(start)
    const world = new World({ seed, epochMs, file, applications: [applicationOf(source)] })
    const failures = new FailureLog(world, (warning) => console.warn(warning))
    world.start()
    const environment = environmentOf(firstSettings(world.level, file.tuning))
    resolve(simulationOf(source, world, new Driver(world, { environment, leaps: true }), failures))
  })
}

/** A simulated cluster with its insides exposed, and its correct replicas compared as they run. */
import { expect, onTestFinished } from 'vitest'
import { stringify } from 'yaml'
import { submitChange, typedClient } from '../../client/index.js'
import { DEFAULT_LIMITS, type Limits, parseClusterFile, type Tuning } from '../../config/index.js'
import {
  application,
  applicationOf,
  type ApplicationSource,
  command,
  context,
  multicast,
  range,
  Refusal,
  table,
} from '../../partitions/index.js'
import { Ledger } from '../../sim/campaign/ledger.js'
import { corrupt, type RoleName } from '../../sim/roles/index.js'
import { simulationOf } from '../../sim/simulate.js'
import { World, type WorldOptions } from '../../sim/world/index.js'
import {
  type Change,
  changeFor,
  changeStatement,
  decodeMessage,
  encodeMessage,
  firstSettings,
  LATEST_LEVEL,
  type Message,
  numbered,
  type Upgrade,
} from '../../wire/index.js'

export const ONE_GROUP = { main: {} }
export const TWO_GROUPS = { east: { children: { west: { from: 'm' } } } }
export const HUB = { hub: { auxiliary: true, children: { east: {}, west: { from: 'm' } } } }

@application({ name: 'counters', version: 1 })
export class Counters {
  counts = table<number>('counts')
  blobs = table<string>('blobs')

  @command({ reads: (key) => [key] })
  get(key: string): number {
    return this.counts.get(key) ?? 0
  }

  @command({ writes: (key) => [key] })
  add(key: string, amount = 1): number {
    this.counts.set(key, this.get(key) + amount)
    return this.get(key)
  }

  @command({ writes: (key) => [key] })
  remove(key: string): void {
    this.counts.delete(key)
  }

  @command({ writes: (key) => [key] })
  fill(key: string, length: number): void {
    this.blobs.set(key, key.padEnd(length, '.'))
  }

  @command({ writes: (from, to) => [from, to] })
  move(from: string, to: string, amount: number): void {
    this.add(to, amount)
    if (amount === 13) throw new Error('a bug')
    if (this.add(from, -amount) < 0) throw new Refusal('too-few')
  }

  @command({ reads: () => [range()] })
  blobLength(): number {
    return [...this.blobs.entries()].reduce((sum, [, blob]) => sum + blob.length, 0)
  }

  @multicast({ writes: (keys) => keys })
  addEach(keys: string[]): void {
    for (const key of keys) if (context().owns(key)) this.add(key)
  }

  @multicast({ reads: () => [range()], reduce: (parts) => parts.reduce((a, b) => a + b, 0) })
  total(): number {
    return [...this.counts.entries()].reduce((sum, [, count]) => sum + count, 0)
  }

  @command({ roles: ['auditor'] })
  whoAmI(): string | undefined {
    return context().caller.name
  }

  @command()
  time(): number {
    return context().now
  }
}

interface Setup {
  tree?: object
  partitioning?: string
  tuning?: object
  /** Names and roles. The first, `local`, is the administrator. */
  clients?: Record<string, string[]>
  seed?: number
  level?: number
  limits?: Partial<Limits>
  costs?: WorldOptions['costs']
  versions?: ApplicationSource[]
  faulty?: Record<string, RoleName[]>
  delayOf?: WorldOptions['delayOf']
  prepare?: (world: World) => void
}

export function startCluster<App extends ApplicationSource>(source: App, setup: Setup = {}) {
  const { tree = ONE_GROUP, tuning, seed = 1, faulty = {}, versions = [source], delayOf, level } = setup
  const { file } = parseClusterFile(
    stringify({ name: 'test', partitioning: setup.partitioning ?? 'range', tree, tuning }),
    'test.yaml',
  )
  const clients = Object.entries({ local: ['*'], ...setup.clients }).map(([name, roles]) => ({
    name,
    roles,
    key: '',
  }))
  const lines: { message: string; replica?: string; event?: string; [field: string]: unknown }[] = []
  const log = (_level, message, fields) => lines.push({ message, ...fields })
  const world = new World({
    seed,
    file: { ...file, clients },
    applications: versions.map(applicationOf),
    log,
    level,
    limits: { ...DEFAULT_LIMITS, ...setup.limits },
    costs: setup.costs,
    delayOf,
  })
  const simulation = simulationOf(source, world)
  const ledger = new Ledger(world)
  const client = simulation.client()
  for (const host of [...world.hosts]) {
    if (faulty[host.id]) corrupt(world, host, faulty[host.id], world.random.fork())
    else ledger.watch(host)
  }
  setup.prepare?.(world)
  world.start()
  onTestFinished(async () => {
    await simulation.close()
    expect(ledger.violation).toBeUndefined()
  })

  const reportOf = (id: string) => world.host(id).replica!.report()
  return {
    world,
    simulation,
    ledger,
    client,
    call: client.call,
    lines,
    reportOf,
    counted: (event: string) =>
      ledger.correctHosts.reduce((sum, host) => sum + (host.counters[event] ?? 0), 0),
    /** A client with a key that the cluster file need not list. */
    clientOf(name: string) {
      const host = world.addClient(name)
      return typedClient(source, host.connection, async () => host.close())
    },
    /** Orders at least this many batches in a group. */
    async fillLog(batches: number, key = 'a') {
      for (let made = 0; made < batches; made++) await client.with({ fastReads: false }).call['get'](key)
    },
    async until(what: string, done: () => boolean, limitMs = 20_000) {
      for (let waitedMs = 0; !done() && waitedMs < limitMs; waitedMs += 100) await simulation.advance(100)
      expect(done(), what).toBe(true)
    },
    change(group: string, change: Change, signers = ['local']) {
      const signatures = signers.map((name) => {
        const keyring = world.keyringOf(`client ${name}`)
        return { key: keyring.publicKey, signature: keyring.sign(changeStatement(world.cluster, change)) }
      })
      const { connection } = world.clients[0]
      return new Promise((resolve, reject) =>
        submitChange(connection, group, { change, signatures }, 30_000, { resolve, reject }),
      )
    },
    /** Has another client send a change that the administrator has signed. */
    send: (client: string, group: string, change: Change) =>
      new Promise((resolve, reject) =>
        submitChange(world.addClient(client).connection, group, world.signed(change), 30_000, {
          resolve,
          reject,
        }),
      ),
    /** Puts a rewriter in a replica's outgoing mail. It is no longer compared with the others. */
    tamper(id: string, rewrite: (message: Message, to: string) => Message | undefined) {
      const host = world.host(id)
      ledger.forget(host)
      host.interceptor = {
        outgoing(to, bytes) {
          const message = rewrite(decodeMessage(bytes)!, to)
          if (message) host.transmit(to, encodeMessage(message))
        },
      }
    },
    /** Drops matching messages, until the returned function is called. */
    drop: (
      matches: (message: Message, from: { id: string }, to: { id: string; group?: string }) => boolean,
    ) => world.network.block((from, to, bytes) => matches(decodeMessage(bytes)!, from, to)),
  }
}

export function membersOf({ world }, group: string, epoch: number, ids: string[], f = 1) {
  const replicas = ids.map((id) => ({
    id,
    key: world.keyringOf(`replica ${id}`).publicKey,
    address: id,
    zone: undefined,
  }))
  return { kind: 'members' as const, group, epoch, f, replicas }
}

/** A change to the latest level, with the tuning that the cluster began with but for `tuning`. */
export const settingsOf = ({ world }, serial: number, tuning: Partial<Tuning> = {}) => ({
  kind: 'settings' as const,
  settings: {
    level: LATEST_LEVEL,
    serial,
    tuning: { ...firstSettings(world.level, world.cluster.tuning).tuning, ...tuning },
  },
})

/** Unless `options` say otherwise, the first attempt from the version before. */
export const upgradeTo = (version: number, options: Partial<Upgrade> = {}) =>
  changeFor({ ...numbered({ version }, version - 1), ...options })

export const codeOf = (call: Promise<unknown>): Promise<string> =>
  call.then(
    () => 'ok',
    (error) => error.code,
  )
export const times = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => make(index))

/** For `prepare`: each replica gets one thread, and sends every body to it. */
export function withSlowThread(world: World): void {
  for (const host of world.hosts) {
    host.workers = 1
    const create = host.createWorkers.bind(host)
    host.createWorkers = () => Object.assign(create(), { guessCostMs: () => 100 })
  }
}

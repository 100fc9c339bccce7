import { type Address, type Log, type Store, TICK_MS } from '../../base/index.js'
import { declareFirstBoot } from '../../bft/index.js'
import type { Cluster } from '../../config/cluster.js'
import type { Keyring } from '../../crypto/index.js'
import type { Application } from '../../partitions/index.js'
import { type Outside, type Probe, Replica } from '../../replica/index.js'
import { Layout } from '../../wire/index.js'
import { addCounters } from '../counters.js'
import type { Costs } from './costs.js'
import { SimulatedDisk } from './disk.js'
import type { Endpoint } from './network.js'
import { joinProbes } from './probes.js'
import { Processor } from './processor.js'
import { Random } from './random.js'
import { SimulatedSafeguards } from './safeguards.js'
import { SimulatedWorkers } from './simulated-workers.js'
import type { Surroundings } from './surroundings.js'
import { cancellable } from './timeline.js'

interface ReplicaWorld extends Surroundings {
  readonly applications: readonly Application[]
  readonly level: number
  readonly log: Log
  readonly probeFor: ((host: ReplicaHost) => Probe) | undefined
  outside(host: ReplicaHost, ...call: Parameters<Outside>): () => void
  onFatal(host: ReplicaHost, error: unknown): void
}

/** Stands between a replica and the network, to make it faulty. */
export interface Interceptor {
  /** Says whether the replica gets this message. */
  incoming?(from: Address, message: Uint8Array): boolean
  /** Sends, through `host.transmit`, whatever is to go in place of this message. */
  outgoing?(to: Address, message: Uint8Array): void
  tick?(): void
}

/** How long a process that application code has ended takes to be started again. */
export const RESTART_MS = 500

/** One simulated machine with its disks, and the replica process on it. */
export class ReplicaHost implements Endpoint {
  readonly address: Address
  readonly disks: { readonly log: SimulatedDisk; readonly state: SimulatedDisk }
  /** Absent while it is down. */
  replica: Replica | undefined
  interceptor: Interceptor | undefined
  probe: Probe | undefined
  /** Why the replica last stopped by itself. */
  fatal: unknown
  /** Grows with each start and each end of the process. */
  life = 0
  clockSkewMs = 0
  workers = 0
  /** The longest that a message to or from a worker takes. */
  workerMs = 3
  syncMs = 0.3
  costs: Costs
  applications: readonly Application[]
  /** Counters of earlier lives. */
  private readonly counted: Record<string, number> = {}
  private readonly safeguards: SimulatedSafeguards
  private peers = new Set<Address>()
  private processor: Processor
  private held: (() => void)[] | undefined
  private diskFreeAtMs = 0

  constructor(
    private readonly world: ReplicaWorld,
    readonly id: string,
    readonly group: string,
    readonly keyring: Keyring,
    /** Its cluster file, which it reads at each start. */
    public cluster: Cluster,
  ) {
    this.address = keyring.publicKey
    this.applications = world.applications
    this.costs = world.costs
    this.processor = new Processor(world.timeline, world.costs.readBytes)
    this.safeguards = new SimulatedSafeguards(id)
    const diskOf = (name: string): SimulatedDisk =>
      new SimulatedDisk(`${id}/${name}`, world.random.fork(), (action, bytes) =>
        this.afterSync(action, bytes),
      )
    this.disks = { log: diskOf('log'), state: diskOf('state') }
    declareFirstBoot(this.disks.log)
    this.disks.log.settle()
    world.network.attach(this, world.costs.networkBytesPerMs)
  }

  get counters(): Record<string, number> {
    const counters = { ...this.counted }
    addCounters(counters, this.replica?.context.counters ?? {})
    return counters
  }

  /** What its wall clock shows. */
  get clockMs(): number {
    return this.world.epochMs + Math.floor(this.world.timeline.elapsedMs + this.clockSkewMs)
  }

  start(): void {
    if (this.replica) return
    const { world, group, cluster, applications, disks, probe } = this
    const { random } = world
    const life = ++this.life
    const alive = (): boolean => life === this.life
    const onFatal = (error: unknown): void => {
      if (!alive()) return
      this.fatal = error
      this.crash()
      world.onFatal(this, error)
    }
    this.fatal = undefined
    try {
      const replica = new Replica({
        cluster,
        group,
        keyring: this.chargedKeyring(),
        applications,
        probe: world.probeFor ? joinProbes(world.probeFor(this), probe) : probe,
        onFatal,
        stores: { log: whileAlive(disks.log, alive), state: whileAlive(disks.state, alive) },
        firstBoot: false,
        firstLevel: world.level,
        outside: (request, done) =>
          world.outside(this, request, (outcome) => this.later(0.1, () => done(outcome), life)),
        nonce: random.bytes(16),
        workers: this.createWorkers(),
        safeguards: this.safeguards.forLife(alive, (afterMs) => this.abort(afterMs)),
        network: { send: (to, message) => alive() && this.send(to, message) },
        clock: {
          now: () => this.clockMs,
          defer: (action) => this.later(0.01, action, life),
          after: (delayMs, action) => cancellable(action, (run) => this.later(delayMs, run, life)),
        },
        log: (level, message, fields) => world.log(level, message, { replica: this.id, ...fields }),
        onDirectoryChange: () => this.notePeers(),
      })
      if (!alive()) return
      this.replica = replica
    } catch (error) {
      return onFatal(error)
    }
    this.notePeers()
    const periodMs = TICK_MS * (0.97 + 0.06 * random.next())
    const tick = (): void => {
      this.later(periodMs, tick, life)
      this.replica?.tick()
      if (alive()) this.interceptor?.tick?.()
    }
    this.later(random.next() * TICK_MS, tick, life)
  }

  /** Cuts the power. */
  crash(): void {
    this.kill()
    this.safeguards.losePower()
  }

  /** Ends the process. It is harsher than a real end, in that the disks lose unsynced writes too. */
  kill(): void {
    Object.assign(this.counted, this.counters)
    this.life++
    this.replica?.close()
    this.replica = undefined
    this.held = undefined
    this.processor = new Processor(this.world.timeline, this.world.costs.readBytes)
    this.disks.log.crash()
    this.disks.state.crash()
  }

  wipe(): void {
    this.crash()
    this.disks.log.wipe()
    this.disks.state.wipe()
    this.safeguards.wipe()
  }

  /** Freezes the process. Messages are lost meanwhile, as when its links time out. */
  pause(): void {
    this.held ??= []
  }

  resume(): void {
    const { held = [] } = this
    this.held = undefined
    for (const action of held) action()
  }

  deliver(from: Address, message: Uint8Array): void {
    const { life } = this
    this.processor.read(from, message.length, () => {
      if (life !== this.life || this.held || !this.replica) return
      this.chargeFor(message)
      if (this.interceptor?.incoming?.(from, message) !== false) this.replica.receive(from, message)
    })
  }

  dials(address: Address): boolean {
    return this.peers.has(address)
  }

  /** Puts a message on the network, past the interceptor. */
  transmit(to: Address, message: Uint8Array): void {
    this.chargeFor(message)
    this.world.network.send(this, to, message, this.processor.lagMs)
  }

  /** Runs an action after a delay, unless the process has died by then. */
  later(delayMs: number, action: () => void, life = this.life): void {
    const run = (): void => {
      if (life !== this.life) return
      if (this.held) this.held.push(run)
      else action()
    }
    this.world.timeline.after(delayMs, () => this.processor.run(run))
  }

  /** Application code ends the process, which is then started again as a supervisor would. */
  private abort(afterMs = 0): void {
    this.replica?.context.count('ended-by-code')
    this.kill()
    this.later(afterMs + RESTART_MS, () => this.start())
  }

  private send(to: Address, message: Uint8Array): void {
    if (this.interceptor?.outgoing) this.interceptor.outgoing(to, message)
    else this.transmit(to, message)
  }

  private notePeers(): void {
    this.peers = new Set(this.replica?.peers().map(({ key }) => key))
  }

  private chargeFor(message: Uint8Array): void {
    this.processor.charge(this.costs.messageMs + message.length * this.costs.byteMs)
  }

  private chargedKeyring(): Keyring {
    const { keyring } = this
    return {
      publicKey: keyring.publicKey,
      sign: (message) => {
        this.processor.charge(this.costs.signMs)
        return keyring.sign(message)
      },
      verify: (signer, message, signature) => {
        this.processor.charge(this.costs.verifyMs)
        return keyring.verify(signer, message, signature)
      },
    }
  }

  private afterSync(action: () => void, bytes: number): void {
    const { timeline, random } = this.world
    const syncedAtMs = timeline.nowMs + this.processor.lagMs + this.syncMs * (0.5 + random.next())
    this.diskFreeAtMs = Math.max(this.diskFreeAtMs, syncedAtMs) + bytes / this.costs.diskBytesPerMs
    this.later(this.diskFreeAtMs - timeline.nowMs, action)
  }

  private createWorkers(): SimulatedWorkers {
    const { life, id, workers } = this
    const random = workers === 0 ? new Random(life) : this.world.random.fork()
    return new SimulatedWorkers({
      count: workers,
      host: { id, end: () => this.abort() },
      applications: new Map(this.applications.map((application) => [application.version, application])),
      partitioner: new Layout(this.cluster).partitioner,
      schedule: (action) => this.later(this.workerMs * random.next() ** 3, action, life),
      random: () => random.next(),
    })
  }
}

/** A crash can come in the midst of a step, and the rest of that step must not reach the disk. */
export function whileAlive(disk: SimulatedDisk, alive: () => boolean): Store {
  return {
    location: disk.location,
    get: (key) => disk.get(key),
    keys: (from, to, limit) => disk.keys(from, to, limit),
    put: (key, value) => alive() && disk.put(key, value),
    remove: (key) => alive() && disk.remove(key),
    sync: (done) => alive() && disk.sync(done),
  }
}

import { type Address, clientAddress, INSTANCE_BYTES, keyOf, messageOf, TICK_MS } from '../../base/index.js'
import { toHex } from '../../codec/index.js'
import type { Keyring, PublicKey } from '../../crypto/index.js'
import { Observer } from '../../observer/index.js'
import type { Probe } from '../../replica/index.js'
import { addCounters } from '../counters.js'
import { SimulatedDisk } from './disk.js'
import type { Endpoint } from './network.js'
import type { Random } from './random.js'
import { RESTART_MS, whileAlive } from './replica-host.js'
import { SimulatedSafeguards } from './safeguards.js'
import type { World } from './world.js'
import { cancellable } from './timeline.js'

const SYNC_MS = 0.3

export interface ObserverHostOptions {
  readonly id: string
  readonly group: string
  readonly keyring: Keyring
  readonly random: Random
  readonly archive: boolean
  readonly upstream?: readonly PublicKey[]
  readonly probe: Probe
  onFatal(reason: string): void
}

/** One simulated machine with its disks, and the observer process on it. */
export class ObserverHost {
  /** Absent while it is down. */
  observer: Observer | undefined
  /** It is a client to its sources, and its own readers reach it by its bare key. */
  readonly asClient: Endpoint
  readonly asServer: Endpoint
  private readonly disks: readonly [log: SimulatedDisk, state: SimulatedDisk]
  private readonly safeguards: SimulatedSafeguards
  private readonly counted: Record<string, number> = {}
  private life = 0

  constructor(
    private readonly world: World,
    readonly options: ObserverHostOptions,
  ) {
    const { id, keyring, random } = options
    const attach = (address: Address): Endpoint => {
      const endpoint: Endpoint = {
        id,
        address,
        group: undefined,
        deliver: (from, message) => this.observer?.receive(from, message),
        dials: (to) => this.observer?.sources.includes(to) === true,
      }
      world.network.attach(endpoint)
      return endpoint
    }
    const diskOf = (name: string): SimulatedDisk =>
      new SimulatedDisk(`${id}/${name}`, random.fork(), (action) => this.later(SYNC_MS, action))
    this.asClient = attach(clientAddress(keyring.publicKey, toHex(random.bytes(INSTANCE_BYTES))))
    this.asServer = attach(keyring.publicKey)
    this.disks = [diskOf('log'), diskOf('state')]
    this.safeguards = new SimulatedSafeguards(id)
  }

  get counters(): Record<string, number> {
    const counters = { ...this.counted }
    addCounters(counters, this.observer?.context.counters ?? {})
    return counters
  }

  start(): void {
    if (this.observer) return
    const { world, disks } = this
    const { id, group, keyring, random, archive, upstream, probe } = this.options
    const life = ++this.life
    const alive = (): boolean => life === this.life
    const onFatal = (error: unknown): void => {
      if (!alive()) return
      this.crash()
      this.options.onFatal((error instanceof Error && error.stack) || messageOf(error))
    }
    try {
      const observer = new Observer({
        cluster: world.cluster,
        applications: world.applications,
        group,
        keyring,
        archive,
        upstream,
        probe,
        onFatal,
        stores: { log: whileAlive(disks[0], alive), state: whileAlive(disks[1], alive) },
        safeguards: this.safeguards.forLife(alive, (afterMs) => {
          this.kill()
          this.later(afterMs + RESTART_MS, () => this.start())
        }),
        network: {
          send: (to, message) =>
            alive() && world.network.send(to === keyOf(to) ? this.asClient : this.asServer, to, message),
        },
        clock: {
          now: () => world.epochMs + Math.floor(world.timeline.elapsedMs),
          defer: (action) => this.later(0.01, action, life),
          after: (delayMs, action) => cancellable(action, (run) => this.later(delayMs, run, life)),
        },
        log: (level, message, fields) => world.log(level, message, { replica: id, ...fields }),
      })
      if (alive()) this.observer = observer
    } catch (error) {
      return onFatal(error)
    }
    const tick = (): void => {
      this.later(TICK_MS, tick, life)
      this.observer?.tick()
    }
    this.later(random.next() * TICK_MS, tick, life)
  }

  /** Cuts the power. */
  crash(): void {
    this.kill()
    this.safeguards.losePower()
  }

  wipe(): void {
    this.crash()
    for (const disk of this.disks) disk.wipe()
    this.safeguards.wipe()
  }

  private kill(): void {
    Object.assign(this.counted, this.counters)
    this.life++
    this.observer?.close()
    this.observer = undefined
    for (const disk of this.disks) disk.crash()
  }

  private later(delayMs: number, action: () => void, life = this.life): void {
    this.world.timeline.after(delayMs, () => life === this.life && action())
  }
}

import { type Address, clientAddress, INSTANCE_BYTES, TICK_MS } from '../../base/index.js'
import { toHex } from '../../codec/index.js'
import type { Cluster } from '../../config/cluster.js'
import type { Keyring } from '../../crypto/index.js'
import type { Endpoint } from './network.js'
import type { Surroundings } from './surroundings.js'
import { TrackedConnection } from './tracked-connection.js'

interface ClientWorld extends Surroundings {
  readonly onClientWork: (() => void) | undefined
}

/** One simulated client process. */
export class ClientHost implements Endpoint {
  readonly group = undefined
  readonly address: Address
  readonly connection: TrackedConnection
  private readonly dialled = new Set<Address>()
  private gone = false

  constructor(
    private readonly world: ClientWorld,
    readonly id: string,
    readonly keyring: Keyring,
    cluster: Cluster,
  ) {
    const { timeline, network, random } = world
    const instance = toHex(random.bytes(INSTANCE_BYTES))
    this.address = clientAddress(keyring.publicKey, instance)
    network.attach(this, world.costs.networkBytesPerMs)
    this.connection = new TrackedConnection({
      cluster,
      keyring,
      instance,
      network: {
        send: (to, message) => this.transmit(to, message),
        open: (keys) => keys.forEach((key) => this.dialled.add(key)),
      },
      clock: {
        now: () => world.epochMs + Math.floor(timeline.elapsedMs),
        defer: (action) => {
          timeline.after(0.01, action)
          world.onClientWork?.()
        },
      },
    })
    const tick = (): void => {
      if (this.gone) return
      timeline.after(TICK_MS, tick)
      this.connection.tick()
    }
    timeline.after(random.next() * TICK_MS, tick)
  }

  transmit(to: Address, message: Uint8Array): void {
    if (this.gone) return
    this.dialled.add(to)
    this.world.network.send(this, to, message)
  }

  deliver(from: Address, message: Uint8Array): void {
    if (!this.gone) this.connection.receive(from, message)
  }

  dials(address: Address): boolean {
    return this.dialled.has(address)
  }

  /** Dies without a word. Its calls never end. */
  vanish(): void {
    this.gone = true
  }

  close(): void {
    this.connection.close()
    this.vanish()
  }
}

import type { Address } from '../../base/index.js'
import type { Random } from './random.js'
import type { Timeline } from './timeline.js'

/** A process on the simulated network. Twins are two endpoints with one address. */
export interface Endpoint {
  readonly id: string
  readonly address: Address
  /** Absent for a client. */
  readonly group: string | undefined
  deliver(from: Address, message: Uint8Array): void
  /** Whether it would keep a link to that address. Two parties can talk if either would. */
  dials(address: Address): boolean
}

/** How badly links behave. Each is a probability per message. */
export interface Weather {
  readonly loss: number
  readonly duplication: number
  /** A late message is also overtaken by those sent after it. */
  readonly lateness: number
  readonly maxLateMs: number
}

export const CALM: Weather = { loss: 0, duplication: 0, lateness: 0, maxLateMs: 0 }

/** Says whether a message is kept from passing. */
export type Obstacle = (from: Endpoint, to: Endpoint, message: Uint8Array) => boolean

/** What a sender keeps for a link that is slower than it. The rest is dropped. */
export const MAX_QUEUED_BYTES = 17 * 1024 * 1024

/** One direction between two endpoints. */
interface Link {
  readonly delayMs: number
  queuedBytes: number
  /** When its last message will have left, and when that will have arrived. */
  sentAtMs: number
  arrivedAtMs: number
}

/** An endpoint's way onto the network. The links that are busy in a direction share its bandwidth equally. */
interface Port {
  readonly bytesPerMs: number
  throttledTo: number
  readonly links: Map<Endpoint, Link>
  readonly sending: Set<Link>
  readonly receiving: Set<Link>
}

export class SimulatedNetwork {
  weather = CALM
  /** A hash of every delivery and its time, to show that two runs were the same. */
  trace = 0
  delivered = 0
  /** Grows whenever links are cut or mended. */
  revision = 0
  /** Sees everything that is sent, before any loss. */
  onSend: ((from: Endpoint, to: Address, message: Uint8Array) => void) | undefined
  private readonly endpoints = new Map<Address, Endpoint[]>()
  private readonly obstacles = new Set<Obstacle>()
  private readonly ports = new Map<Endpoint, Port>()

  constructor(
    private readonly timeline: Timeline,
    private readonly random: Random,
    /** The usual one-way delay of a link. It is asked once for each. */
    private readonly delayOf: (from: Endpoint, to: Endpoint) => number,
  ) {}

  attach(endpoint: Endpoint, bytesPerMs = Infinity): void {
    this.endpoints.set(endpoint.address, [...(this.endpoints.get(endpoint.address) ?? []), endpoint])
    this.ports.set(endpoint, {
      bytesPerMs,
      throttledTo: Infinity,
      links: new Map(),
      sending: new Set(),
      receiving: new Set(),
    })
  }

  /** Lowers an endpoint's bandwidth. Returns a function that restores it, after which new messages overtake the queues. */
  throttle(endpoint: Endpoint, bytesPerMs: number): () => void {
    const port = this.ports.get(endpoint)!
    port.throttledTo = bytesPerMs
    return () => unthrottle(port)
  }

  /** Returns a function that takes the obstacle away. */
  block(obstacle: Obstacle): () => void {
    this.obstacles.add(obstacle)
    this.revision++
    return () => {
      this.obstacles.delete(obstacle)
      this.revision++
    }
  }

  heal(): void {
    this.weather = CALM
    this.obstacles.clear()
    this.revision++
    for (const port of this.ports.values()) if (port.throttledTo < Infinity) unthrottle(port)
  }

  /** The message is ready to leave after `afterMs`. */
  send(from: Endpoint, address: Address, message: Uint8Array, afterMs = 0): void {
    const { random, weather } = this
    this.onSend?.(from, address, message)
    for (const to of this.endpoints.get(address) ?? []) {
      if (!from.dials(address) && !to.dials(from.address)) continue
      if (this.isBlocked(from, to, message) || random.chance(weather.loss)) continue
      this.carry(from, to, message, afterMs)
      if (random.chance(weather.duplication)) this.carry(from, to, message, afterMs)
    }
  }

  private isBlocked(from: Endpoint, to: Endpoint, message: Uint8Array): boolean {
    for (const obstacle of this.obstacles) if (obstacle(from, to, message)) return true
    return false
  }

  private carry(from: Endpoint, to: Endpoint, message: Uint8Array, afterMs: number): void {
    const { random, weather, timeline } = this
    const [source, target] = [this.ports.get(from)!, this.ports.get(to)!]
    const link = source.links.get(to) ?? {
      delayMs: this.delayOf(from, to),
      queuedBytes: 0,
      sentAtMs: 0,
      arrivedAtMs: 0,
    }
    source.links.set(to, link)
    const bytesPerMs = Math.min(
      this.shareOf(link, source, source.sending),
      this.shareOf(link, target, target.receiving),
    )
    if (bytesPerMs < Infinity && link.queuedBytes + message.length > MAX_QUEUED_BYTES) return
    link.queuedBytes += message.length
    link.sentAtMs = Math.max(link.sentAtMs, timeline.nowMs + afterMs) + message.length / bytesPerMs
    link.arrivedAtMs = Math.max(link.arrivedAtMs, link.sentAtMs + link.delayMs * (1 + random.next() / 4))
    const lateMs = random.chance(weather.lateness) ? random.next() * weather.maxLateMs : 0
    timeline.after(link.arrivedAtMs - timeline.nowMs + lateMs, () => {
      link.queuedBytes -= message.length
      this.delivered++
      const mark = Math.floor(timeline.nowMs * 1000) + message.length + (message[message.length >> 1] ?? 0)
      this.trace = (Math.imul(this.trace, 31) + mark) >>> 0
      to.deliver(from.address, message)
    })
  }

  /** A message keeps the share that its link had when it was queued. */
  private shareOf(link: Link, port: Port, busy: Set<Link>): number {
    const bytesPerMs = Math.min(port.bytesPerMs, port.throttledTo)
    if (bytesPerMs === Infinity) return Infinity
    for (const other of busy) if (other.sentAtMs <= this.timeline.nowMs) busy.delete(other)
    return bytesPerMs / busy.add(link).size
  }
}

function unthrottle(port: Port): void {
  port.throttledTo = Infinity
  for (const link of [...port.sending, ...port.receiving]) link.sentAtMs = link.arrivedAtMs = 0
}

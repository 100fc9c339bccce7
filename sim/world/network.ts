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

export class SimulatedNetwork {
  weather = CALM
  /** A hash of every delivery and its time, to show that two runs were the same. */
  trace = 0
  delivered = 0
  /** Sees everything that is sent, before any loss. */
  onSend: ((from: Endpoint, to: Address, message: Uint8Array) => void) | undefined
  private readonly endpoints = new Map<Address, Endpoint[]>()
  private readonly obstacles = new Set<Obstacle>()
  private readonly links = new Map<Endpoint, Map<Endpoint, { delayMs: number; freeAtMs: number }>>()

  constructor(
    private readonly timeline: Timeline,
    private readonly random: Random,
    /** The usual one-way delay of a link. It is asked once for each. */
    private readonly delayOf: (from: Endpoint, to: Endpoint) => number,
  ) {}

  attach(endpoint: Endpoint): void {
    this.endpoints.set(endpoint.address, [...(this.endpoints.get(endpoint.address) ?? []), endpoint])
    this.links.set(endpoint, new Map())
  }

  /** Returns a function that takes the obstacle away. */
  block(obstacle: Obstacle): () => void {
    this.obstacles.add(obstacle)
    return () => this.obstacles.delete(obstacle)
  }

  heal(): void {
    this.weather = CALM
    this.obstacles.clear()
  }

  send(from: Endpoint, address: Address, message: Uint8Array): void {
    const { random, weather } = this
    this.onSend?.(from, address, message)
    for (const to of this.endpoints.get(address) ?? []) {
      if (!from.dials(address) && !to.dials(from.address)) continue
      if (this.isBlocked(from, to, message) || random.chance(weather.loss)) continue
      this.carry(from, to, message)
      if (random.chance(weather.duplication)) this.carry(from, to, message)
    }
  }

  private isBlocked(from: Endpoint, to: Endpoint, message: Uint8Array): boolean {
    for (const obstacle of this.obstacles) if (obstacle(from, to, message)) return true
    return false
  }

  private carry(from: Endpoint, to: Endpoint, message: Uint8Array): void {
    const { random, weather, timeline } = this
    const links = this.links.get(from)!
    let link = links.get(to)
    if (!link) links.set(to, (link = { delayMs: this.delayOf(from, to), freeAtMs: 0 }))
    link.freeAtMs = Math.max(link.freeAtMs, timeline.nowMs + link.delayMs * (1 + random.next() / 4))
    const lateMs = random.chance(weather.lateness) ? random.next() * weather.maxLateMs : 0
    timeline.after(link.freeAtMs - timeline.nowMs + lateMs, () => {
      this.delivered++
      const mark = Math.floor(timeline.nowMs * 1000) + message.length + (message[message.length >> 1] ?? 0)
      this.trace = (Math.imul(this.trace, 31) + mark) >>> 0
      to.deliver(from.address, message)
    })
  }
}

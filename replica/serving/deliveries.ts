/**
 * Answers on their way to clients. A link drops what it has no room for, and a large answer is not kept for a
 * retry. So answers wait here for their link, and when too many wait, bodies wait too.
 */
import Denque from 'denque'
import { type Address, keyOf } from '../../base/index.js'
import type { Message } from '../../wire/index.js'
import type { Context } from '../context.js'

const MIB = 1024 * 1024

export const DELIVERY_LIMITS = {
  /** What one link is given ahead of its socket, and all links together. Both are below the network's limits. */
  linkBytes: 8 * MIB,
  linksBytes: 32 * MIB,
  /** With this much waiting, no further body starts. */
  waitingBytes: 64 * MIB,
  /** Clients may hold bodies up only while they read this much a tick, on balance over this many ticks. */
  leastBytesPerTick: MIB / 4,
  graceTicks: 20,
  /** For this long after it has failed to, a client's answers wait for no link. */
  slowTicks: 1200,
} as const

interface Queue {
  readonly messages: Denque<Uint8Array>
  bytes: number
}

export class Deliveries {
  waitingBytes = 0
  private readonly queues = new Map<Address, Queue>()
  /** The keys whose clients have read too slowly, and the tick at which each is forgiven, soonest first. */
  private readonly slow = new Map<string, number>()
  /** How far reading is behind the least rate, over the time that bodies have been held up. */
  private owedBytes = 0

  constructor(private readonly context: Context) {}

  get hasRoom(): boolean {
    return this.waitingBytes < DELIVERY_LIMITS.waitingBytes
  }

  isQueued(client: Address): boolean {
    return this.queues.has(client)
  }

  /** Whether many answers to this client have yet to leave the process. */
  isBehind(client: Address): boolean {
    return this.isQueued(client) || this.unsentBytes(client) >= DELIVERY_LIMITS.linkBytes / 8
  }

  send(to: Address, message: Message): void {
    const encoded = this.context.encodeFor(to, message)
    let queue = this.queues.get(to)
    if (queue) this.drain(to, queue)
    if (!queue?.bytes && this.linkHasRoom(to)) return this.context.sendEncoded(to, encoded)
    if (this.slow.has(keyOf(to))) return this.context.count('answers-dropped')
    this.queues.set(to, (queue ??= { messages: new Denque(), bytes: 0 }))
    queue.messages.push(encoded)
    queue.bytes += encoded.length
    this.waitingBytes += encoded.length
  }

  tick(): void {
    const { leastBytesPerTick, graceTicks } = DELIVERY_LIMITS
    if (!this.hasRoom) this.owedBytes += leastBytesPerTick
    for (const [to, queue] of this.queues) this.drain(to, queue)
    if (this.queues.size === 0) this.owedBytes = 0
    if (this.owedBytes > graceTicks * leastBytesPerTick) this.dropLongest()
    for (const [key, untilTick] of this.slow) {
      if (untilTick > this.context.ticks) break
      this.slow.delete(key)
    }
  }

  private drain(to: Address, queue: Queue): void {
    while (queue.bytes > 0 && this.linkHasRoom(to)) {
      const encoded = queue.messages.shift()!
      queue.bytes -= encoded.length
      this.waitingBytes -= encoded.length
      this.owedBytes = Math.max(0, this.owedBytes - encoded.length)
      this.context.sendEncoded(to, encoded)
    }
    if (queue.bytes === 0) this.queues.delete(to)
  }

  private dropLongest(): void {
    const [client, queue] = [...this.queues].reduce((a, b) => (b[1].bytes > a[1].bytes ? b : a))
    this.queues.delete(client)
    this.waitingBytes -= queue.bytes
    this.owedBytes = 0
    this.slow.set(keyOf(client), this.context.ticks + DELIVERY_LIMITS.slowTicks)
    this.context.note('warn', 'answers-dropped', 'Dropped the answers of a client that reads too slowly', {
      client,
    })
  }

  /** An empty link always has room, so clients that do not read cannot keep the others from their answers. */
  private linkHasRoom(client: Address): boolean {
    const { linkBytes, linksBytes } = DELIVERY_LIMITS
    const unsent = this.unsentBytes(client)
    return unsent < linkBytes / 128 || (unsent < linkBytes && this.unsentBytes() < linksBytes)
  }

  private unsentBytes(client?: Address): number {
    return this.context.network.unsentBytes?.(client) ?? 0
  }
}

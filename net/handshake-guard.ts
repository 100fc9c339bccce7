import type { Socket } from 'node:net'
import { type ClientLimits, HANDSHAKE_TIMEOUT_MS, MAX_HANDSHAKE_BYTES, MAX_SOURCES } from './limits.js'

type InboundLimits = Pick<ClientLimits, 'handshakes' | 'handshakeBurst' | 'handshakesPerSecond'>

/**
 * Bounds the time, bytes, number and rate of connections that have not yet become links. At the limit the
 * oldest goes, because refusing the newest would let idle sockets keep everyone else out. Our own
 * dials do not count, so a replica can always reach its peers.
 */
export class HandshakeGuard {
  private readonly timers = new Map<Socket, NodeJS.Timeout>()
  private readonly inbound = new Set<Socket>()
  /** By source address, the time by which its rate will have paid for its handshakes. */
  private readonly paidAtMs = new Map<string, number>()

  /** Without limits, as for a client, nothing may come in. */
  constructor(private readonly limits?: InboundLimits) {}

  get size(): number {
    return this.timers.size
  }

  /** False if the connection is to be closed before any work is spent on it. */
  watch(socket: Socket, inbound: boolean): boolean {
    if (socket.destroyed) return true
    if (inbound && !this.isWithinRate(socket.remoteAddress ?? '')) return false
    this.timers.set(
      socket,
      setTimeout(() => this.evict(socket), HANDSHAKE_TIMEOUT_MS),
    )
    socket.once('close', () => this.release(socket))
    socket.prependListener('data', () => {
      if (socket.bytesRead > MAX_HANDSHAKE_BYTES) this.evict(socket)
    })
    if (inbound) this.inbound.add(socket)
    for (const oldest of this.inbound) {
      if (this.inbound.size <= this.limits!.handshakes) break
      this.evict(oldest)
    }
    return true
  }

  release(socket: Socket): void {
    clearTimeout(this.timers.get(socket))
    this.timers.delete(socket)
    this.inbound.delete(socket)
  }

  close(): void {
    for (const socket of this.timers.keys()) this.evict(socket)
  }

  private isWithinRate(source: string): boolean {
    const { limits, paidAtMs } = this
    if (!limits) return false
    const [nowMs, costMs] = [performance.now(), 1000 / limits.handshakesPerSecond]
    const owedMs = Math.max(0, (paidAtMs.get(source) ?? 0) - nowMs)
    const fits = owedMs <= (limits.handshakeBurst - 1) * costMs
    paidAtMs.delete(source)
    paidAtMs.set(source, nowMs + owedMs + (fits ? costMs : 0))
    if (paidAtMs.size > MAX_SOURCES) paidAtMs.delete(paidAtMs.keys().next().value!)
    return fits
  }

  private evict(socket: Socket): void {
    this.release(socket)
    socket.destroy()
  }
}

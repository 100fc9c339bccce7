import type { Socket } from 'node:net'
import { HANDSHAKE_TIMEOUT_MS, MAX_HANDSHAKE_BYTES } from './limits.js'

/**
 * Bounds the time, bytes and number of connections that have not yet become links. At the limit the
 * oldest goes, because refusing the newest would let idle sockets keep everyone else out. Our own
 * dials do not count, so a replica can always reach its peers.
 */
export class HandshakeGuard {
  private readonly timers = new Map<Socket, NodeJS.Timeout>()
  private readonly inbound = new Set<Socket>()

  constructor(private readonly maxInbound: number) {}

  get size(): number {
    return this.timers.size
  }

  watch(socket: Socket, inbound: boolean): void {
    if (socket.destroyed) return
    this.timers.set(
      socket,
      setTimeout(() => this.evict(socket), HANDSHAKE_TIMEOUT_MS),
    )
    socket.once('close', () => this.release(socket))
    socket.prependListener('data', () => {
      if (socket.bytesRead > MAX_HANDSHAKE_BYTES) this.evict(socket)
    })
    if (!inbound) return
    this.inbound.add(socket)
    for (const oldest of this.inbound) {
      if (this.inbound.size <= this.maxInbound) break
      this.evict(oldest)
    }
  }

  release(socket: Socket): void {
    clearTimeout(this.timers.get(socket))
    this.timers.delete(socket)
    this.inbound.delete(socket)
  }

  close(): void {
    for (const socket of this.timers.keys()) this.evict(socket)
  }

  private evict(socket: Socket): void {
    this.release(socket)
    socket.destroy()
  }
}

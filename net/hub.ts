import { setTimeout as sleep } from 'node:timers/promises'
import type { Libp2p } from '@libp2p/interface'
import { type Address, assert, type Log, MAX_MESSAGE_BYTES } from '../base/index.js'
import { toHex } from '../codec/index.js'
import { isSoundKey, type PublicKey } from '../crypto/index.js'
import { greet } from './handshake.js'
import type { HandshakeGuard } from './handshake-guard.js'
import type { Refusal } from './hello.js'
import { BEAT_MS, CLOSE_GRACE_MS, MAX_WARNINGS, QUIET_MS, type Rate } from './limits.js'
import type { Link, Traffic } from './link.js'
import type { Names } from './names.js'
import { connect, parseAddress } from './node.js'
import { Peer, type PeerAddress, type PeerHub, type TwinListener } from './peer.js'
import { type SecureSocket, socketOf } from './secure-socket.js'

const CLOSE_POLL_MS = 5

export interface HubOptions {
  readonly node: Libp2p
  readonly guard: HandshakeGuard
  readonly names: Names
  /** Asked for at each dial. */
  readonly hello: () => Uint8Array
  /** Without one, peers are read as fast as they send. */
  readonly peerRate?: Rate
  readonly twins?: TwinListener
  readonly receive: (from: Address, message: Uint8Array) => void
  readonly refused?: (peer: PublicKey, code: Refusal['code'], reason: string) => void
  readonly log: Log
}

/** What the networks of replicas and clients have in common: peers, batched writes and one timer. */
export class Hub implements PeerHub {
  readonly key: PublicKey
  readonly log: Log
  readonly receive: (from: Address, message: Uint8Array) => void
  readonly twins: TwinListener | undefined
  readonly peers = new Map<PublicKey, Peer>()
  readonly links = new Set<Link>()
  readonly traffic: Traffic = {
    messagesSent: 0,
    messagesReceived: 0,
    messagesDropped: 0,
    bytesSent: 0,
    bytesReceived: 0,
    writes: 0,
    pauses: 0,
  }
  private due: Link[] = []
  private flushing = false
  private readonly warned = new Set<string>()
  private beats = 0
  private readonly timer = setInterval(() => this.beat(), BEAT_MS).unref()
  private closing: Promise<void> | undefined

  constructor(private readonly options: HubOptions) {
    const { publicKey } = options.node.peerId
    assert(publicKey, 'an Ed25519 peer id holds its key')
    this.key = toHex(publicKey.raw)
    this.log = options.log
    this.twins = options.twins
    this.receive = (from, message) => {
      if (!this.closing) options.receive(from, message)
    }
  }

  get closed(): boolean {
    return this.closing !== undefined
  }

  /** Returns the peers that are new, or have moved. A faulty address throws and changes nothing. */
  setPeers(targets: readonly PeerAddress[]): Peer[] {
    if (this.closing) return []
    for (const { address } of targets) parseAddress(address)
    const wanted = new Map(targets.map(({ key, address }) => [key, address]))
    for (const [key, peer] of this.peers) {
      if (wanted.get(key) === peer.target.address) continue
      peer.close()
      this.peers.delete(key)
    }
    const added = [...wanted].filter(([key]) => !this.peers.has(key))
    return added.map(([key, address]) => {
      const peer = new Peer({ key, address }, this, this.options.peerRate)
      this.peers.set(key, peer)
      return peer
    })
  }

  send(to: Peer | Link | undefined, message: Uint8Array, priority?: 'bulk'): void {
    if (message.length > MAX_MESSAGE_BYTES) {
      this.warn(
        'oversized',
        `Dropped a message of ${message.length} bytes: the limit is ${MAX_MESSAGE_BYTES}`,
      )
    } else if (to && !this.closing) return to.send(message, priority === 'bulk')
    this.traffic.messagesDropped++
  }

  schedule(link: Link): void {
    this.due.push(link)
    if (this.flushing) return
    this.flushing = true
    setImmediate(this.endTurn)
  }

  flush(): void {
    const { due } = this
    this.due = []
    for (const link of due) link.flush()
  }

  get listens(): boolean {
    return this.options.node.getMultiaddrs().length > 0
  }

  async dial({ key, address }: PeerAddress, cancelled: AbortSignal): Promise<SecureSocket | Refusal> {
    const { node, guard, names, hello } = this.options
    if (key === this.key) throw new Error('a client cannot use the key of the replica that it dials')
    if (!isSoundKey(key)) throw new Error('its key is not a valid Ed25519 key')
    const connection = await connect(node, names, key, address, cancelled)
    const socket = socketOf(connection)
    try {
      const outcome = await greet(connection, hello())
      if ('socket' in outcome) guard.release(socket)
      else socket.destroy()
      return outcome
    } catch (error) {
      socket.destroy()
      throw error
    }
  }

  refused({ key, address }: PeerAddress, { code, reason }: Refusal): void {
    this.warn(`${code} ${key}`, `The replica at ${address} refused the connection: ${reason}`, { code, key })
    this.options.refused?.(key, code, reason)
  }

  /** Others can cause these at will, so each topic is logged only now and then. */
  warn(topic: string, message: string, fields?: Record<string, unknown>): void {
    if (this.warned.has(topic) || this.warned.size >= MAX_WARNINGS) return
    this.warned.add(topic)
    this.log('warn', message, fields)
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown())
  }

  private readonly endTurn = (): void => {
    this.flushing = false
    this.flush()
  }

  private beat(): void {
    if (++this.beats % (QUIET_MS / BEAT_MS) === 0) this.warned.clear()
    for (const link of this.links) link.beat()
    for (const peer of this.peers.values()) peer.beat()
  }

  private async shutDown(): Promise<void> {
    clearInterval(this.timer)
    for (let waitedMs = 0; waitedMs < CLOSE_GRACE_MS; waitedMs += CLOSE_POLL_MS) {
      if (![...this.links].some((link) => link.queuedBytes > 0)) break
      await sleep(CLOSE_POLL_MS)
    }
    for (const peer of this.peers.values()) peer.close()
    for (const link of this.links) link.close('the network is closing')
    this.options.guard.close()
    await this.options.node.stop()
  }
}

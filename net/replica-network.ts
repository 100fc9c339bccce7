import { randomBytes } from 'node:crypto'
import { type Address, clientAddress, type Log, type Network } from '../base/index.js'
import { isSoundKey, type PublicKey } from '../crypto/index.js'
import { Clients } from './clients.js'
import { HandshakeGuard } from './handshake-guard.js'
import { answerGreetings } from './handshake.js'
import {
  encodeHello,
  findMismatch,
  type Fingerprint,
  type Hello,
  levelSpokenBy,
  PROCESS,
  PROCESS_BYTES,
  type Refusal,
  tooOld,
} from './hello.js'
import { Hub } from './hub.js'
import { type ClientLimits, DEFAULT_CLIENT_LIMITS, DEFAULT_PEER_RATE, type Rate } from './limits.js'
import type { Traffic } from './link.js'
import { Names } from './names.js'
import { bindable, createNode, listeningAddress, startListening } from './node.js'
import type { PeerAddress, TwinListener } from './peer.js'
import type { Resolver } from './resolver.js'

export interface ReplicaNetworkOptions {
  /** The replica's private key. */
  readonly seed: Uint8Array
  /** A multiaddr. Port 0 takes any free port. */
  readonly listen: string
  /** The replicas of this group and its neighbours. The replica's own entry is ignored. */
  readonly peers: readonly PeerAddress[]
  readonly admitsClient: (key: PublicKey) => boolean
  /**
   * Whether an unknown replica is heard for a moment, with a client's limits. That is how a replica
   * that has been away learns that everyone it knew has been replaced.
   */
  readonly admitsGuests?: () => boolean
  readonly fingerprint: Fingerprint
  /** The protocol level in force, which other replicas must speak. The default is 1. */
  readonly level?: number
  /** The bytes are never reused, but may be a view that keeps up to 64 KiB alive. */
  readonly receive: (from: Address, message: Uint8Array) => void
  readonly log: Log
  /** Without one, peers are not watched for twins. */
  readonly twins?: TwinListener
  readonly limits?: Partial<ClientLimits>
  readonly peerRate?: Partial<Rate>
  /** The default is the operating system's. */
  readonly resolver?: Resolver
  /** Gives up on starting, if the name in `listen` is still being looked up. */
  readonly signal?: AbortSignal
}

export interface NetworkStats extends Readonly<Traffic> {
  readonly peers: number
  readonly connectedPeers: number
  readonly clients: number
  readonly handshakes: number
  readonly streams: number
  readonly queuedBytes: number
  /** Partial and unsent messages of all clients. */
  readonly clientHeldBytes: number
  readonly refusals: number
}

export interface ReplicaNetwork extends Network {
  /** Where it listens. */
  readonly address: string
  /** Writes what is queued now, without waiting for the end of the turn. */
  flush(): void
  setPeers(peers: readonly PeerAddress[]): void
  /** Both count from the next greeting on. */
  setFingerprint(fingerprint: Fingerprint, level: number): void
  unsentBytes(client?: Address): number
  levelOf(client: Address): number | undefined
  insistOn(client: Address, level: number): boolean
  /** Whether there is a link to this peer, or to the client with this address. */
  connected(address: Address): boolean
  stats(): NetworkStats
  /** Closes the clients whose key matches. They come back unless `admitsClient` now refuses them. */
  dropClients(predicate: (key: PublicKey) => boolean): void
  close(): Promise<void>
}

/** Listens, and keeps a link to every peer. It resolves once it listens, before any link is up. */
export async function startReplicaNetwork(options: ReplicaNetworkOptions): Promise<ReplicaNetwork> {
  const { seed, listen, receive, log, twins } = options
  let { fingerprint, level = 1 } = options
  const limits = { ...DEFAULT_CLIENT_LIMITS, ...options.limits }
  const peerRate = { ...DEFAULT_PEER_RATE, ...options.peerRate }
  const ownProcess = randomBytes(PROCESS_BYTES).toString('hex')
  const helloOf = (ours: Fingerprint): Uint8Array => encodeHello({ ...ours, [PROCESS]: ownProcess })
  let hello = helloOf(fingerprint)
  const guard = new HandshakeGuard(limits)
  const names = new Names(options.resolver)
  const node = await createNode(seed, guard, names, await bindable(listen, names.resolver, options.signal))
  const hub = new Hub({ node, guard, names, hello: () => hello, peerRate, twins, receive, log })
  const clients = new Clients(hub, limits)
  const others = (peers: readonly PeerAddress[]): PeerAddress[] => peers.filter(({ key }) => key !== hub.key)
  let refusals = 0

  function refusalOf(key: PublicKey, theirs: Hello): Refusal | undefined {
    const mismatch = findMismatch(fingerprint, theirs)
    if (mismatch) return mismatch
    // libp2p checks the proof of a key with Node, whose version 20 takes forged ones for keys of small order.
    if (!isSoundKey(key)) return { code: 'not-authorized', reason: `key ${key} is not a valid Ed25519 key` }
    if (hub.closed) return { code: 'overloaded', reason: 'the replica is stopping' }
    const spoken = levelSpokenBy(theirs)
    if (theirs.kind === 'replica') {
      if (spoken < level) return tooOld('replica', spoken, level)
      if (hub.peers.has(key) || options.admitsGuests?.()) return undefined
      return { code: 'not-authorized', reason: `key ${key} is not a replica of this group or a neighbour` }
    }
    if (options.admitsClient(key)) return clients.refusal(clientAddress(key, theirs.instance), spoken)
    return { code: 'not-authorized', reason: `key ${key} is not among the cluster's clients` }
  }

  try {
    const peers = hub.setPeers(others(options.peers))
    await answerGreetings(node, {
      process: ownProcess,
      judge(key, theirs) {
        const refusal = refusalOf(key, theirs)
        if (!refusal) return undefined
        const { code, reason } = refusal
        // Warnings are limited by topic. Strangers share one, so that fresh keys cannot drown a warning about a peer.
        const topic = `refused ${theirs.kind} ${code} ${hub.peers.has(key) ? key : ''}`
        hub.warn(topic, `Refused a ${theirs.kind}: ${reason}`, { code, key })
        refusals++
        return refusal
      },
      admit(key, theirs, secured) {
        guard.release(secured.socket)
        if (theirs.kind === 'client')
          clients.attach(clientAddress(key, theirs.instance), secured, levelSpokenBy(theirs))
        else if (hub.peers.has(key)) hub.peers.get(key)!.attach(secured)
        else clients.attachGuest(key, secured)
      },
    })
    await startListening(node, listen)
    for (const peer of peers) peer.open()
  } catch (error) {
    await hub.close()
    throw error
  }

  return {
    address: listeningAddress(node, listen),
    send: (to, message, priority) => hub.send(clients.links.get(to) ?? hub.peers.get(to), message, priority),
    flush: () => hub.flush(),
    setPeers(peers) {
      for (const peer of hub.setPeers(others(peers))) peer.open()
      for (const { key } of peers) clients.links.get(key)?.close('it is a peer now')
    },
    setFingerprint(ours, inForce) {
      hello = helloOf((fingerprint = ours))
      level = inForce
    },
    unsentBytes: (client) =>
      client === undefined ? clients.heldBytes : (clients.links.get(client)?.queuedBytes ?? 0),
    levelOf: (client) => clients.levelOf(client),
    insistOn: (client, needed) => clients.insistOn(client, needed),
    connected: (address) => hub.peers.get(address)?.connected ?? clients.links.has(address),
    stats: () => ({
      ...hub.traffic,
      peers: hub.peers.size,
      connectedPeers: [...hub.peers.values()].filter((peer) => peer.connected).length,
      clients: clients.links.size,
      handshakes: guard.size,
      streams: node.getConnections().reduce((sum, { streams }) => sum + streams.length, 0),
      queuedBytes: [...hub.links].reduce((sum, link) => sum + link.queuedBytes, 0),
      clientHeldBytes: clients.heldBytes,
      refusals,
    }),
    dropClients: (predicate) => clients.drop(predicate),
    close: () => hub.close(),
  }
}

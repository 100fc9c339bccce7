import type { Address, Log, Network } from '../base/index.js'
import type { PublicKey } from '../crypto/index.js'
import { HandshakeGuard } from './handshake-guard.js'
import { encodeHello, type Fingerprint, type RefusalCode } from './hello.js'
import { Hub } from './hub.js'
import { nameIn, Names } from './names.js'
import { createNode, parseAddress } from './node.js'
import type { PeerAddress } from './peer.js'
import type { Resolver } from './resolver.js'

export interface ClientNetworkOptions {
  /** The client's private key. */
  readonly seed: Uint8Array
  /** 32 hexadecimal digits that tell this process from others with the same key. */
  readonly instance: string
  /** The replicas it may talk to. */
  readonly peers: readonly PeerAddress[]
  readonly fingerprint: Fingerprint
  /** The bytes are never reused, but may be a view that keeps up to 64 KiB alive. */
  readonly receive: (from: Address, message: Uint8Array) => void
  /** Called for every refused dial. It is one replica's word, and dialling goes on. */
  readonly refused: (peer: PublicKey, code: RefusalCode, reason: string) => void
  readonly log: Log
  /** The default is the operating system's. */
  readonly resolver?: Resolver
}

export interface ClientNetwork extends Network {
  /** Writes what is queued now, without waiting for the end of the turn. */
  flush(): void
  /** Dials these replicas without sending anything, so that they can answer. */
  open(keys: Iterable<PublicKey>): void
  setPeers(peers: readonly PeerAddress[]): void
  connected(key: PublicKey): boolean
  /** Why the last dial failed or the last link ended. Nothing while a link is up. */
  lastError(key: PublicKey): string | undefined
  /** Whether the replica is wanted, and the first lookup of its name has yet to end. */
  awaitsLookup(key: PublicKey): boolean
  close(): Promise<void>
}

/** Dials a replica when it is first needed, and keeps a link to it until `close()`. */
export async function startClientNetwork(options: ClientNetworkOptions): Promise<ClientNetwork> {
  const { seed, receive, refused, log } = options
  const hello = encodeHello(options.fingerprint, options.instance)
  const guard = new HandshakeGuard()
  const names = new Names(options.resolver)
  const node = await createNode(seed, guard, names)
  const hub = new Hub({ node, guard, names, hello: () => hello, receive, refused, log })
  try {
    hub.setPeers(options.peers)
    await node.start()
  } catch (error) {
    await hub.close()
    throw error
  }

  function open(keys: Iterable<PublicKey>): void {
    for (const key of keys) hub.peers.get(key)?.open()
  }

  return {
    send: (to, message, priority) => hub.send(hub.peers.get(to), message, priority),
    flush: () => hub.flush(),
    open,
    setPeers(peers) {
      const inUse = [...hub.peers].filter(([, peer]) => peer.wanted).map(([key]) => key)
      hub.setPeers(peers)
      open(inUse)
    },
    connected: (key) => hub.peers.get(key)?.connected ?? false,
    lastError: (key) => hub.peers.get(key)?.lastError,
    awaitsLookup(key) {
      const peer = hub.peers.get(key)
      const name = peer?.wanted ? nameIn(parseAddress(peer.target.address)) : undefined
      return name !== undefined && !names.hasTried(name)
    },
    close: () => hub.close(),
  }
}

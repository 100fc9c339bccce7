/** A libp2p node that only connects and authenticates. Redialling, pings and limits are ours. */
import './polyfill.js'
import { isIPv6 } from 'node:net'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { privateKeyFromRaw, publicKeyFromRaw } from '@libp2p/crypto/keys'
import type { Connection, Libp2p, Logger, MultiaddrConnection } from '@libp2p/interface'
import { peerIdFromPublicKey } from '@libp2p/peer-id'
import { tcp } from '@libp2p/tcp'
import { CODE_P2P, type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { BlackHoleDatastore } from 'datastore-core/black-hole'
import { createLibp2p } from 'libp2p'
import { ByzgroveError, messageOf } from '../base/index.js'
import { fromHex } from '../codec/index.js'
import { createKeyring, type PublicKey } from '../crypto/index.js'
import { sodiumCipher } from './cipher.js'
import type { HandshakeGuard } from './handshake-guard.js'
import { CONNECT_TIMEOUT_MS, HANDSHAKE_TIMEOUT_MS } from './limits.js'
import { nameIn, type Names } from './names.js'
import type { Resolver } from './resolver.js'
import { promptExit, socketOf } from './secure-socket.js'

const STREAMS_PER_LINK = 2
const ACCEPT_BACKLOG = 1024

const ignore = (): void => {}
/** libp2p's own loggers are costly to make even when they are off, and each connection makes several. */
const silent: Logger = Object.assign(() => {}, {
  error: ignore,
  trace: ignore,
  enabled: false,
  newScope: () => silent,
})

/** The node is not yet started. `listen` has an IP address, as {@link bindable} gives it. */
export async function createNode(
  seed: Uint8Array,
  guard: HandshakeGuard,
  names: Names,
  listen?: string,
): Promise<Libp2p> {
  // libp2p passes these on to `net.connect`, though its types list only some.
  const dialOpts = { noDelay: true, lookup: names.lookup }
  const deny = (connection: MultiaddrConnection): boolean =>
    !guard.watch(socketOf(connection), connection.direction === 'inbound')
  return createLibp2p({
    start: false,
    // Left to derive the public half, libp2p would first build tables for the curve in JavaScript.
    privateKey: privateKeyFromRaw(Buffer.concat([seed, fromHex(createKeyring(seed).publicKey)])),
    addresses: { listen: listen === undefined ? [] : [parseAddress(listen).toString()] },
    transports: [tcp({ backlog: ACCEPT_BACKLOG, dialOpts, listenOpts: { noDelay: true } })],
    connectionEncrypters: [noise({ crypto: sodiumCipher })],
    streamMuxers: [yamux({ enableKeepAlive: false, maxInboundStreams: STREAMS_PER_LINK })],
    // The peer store would otherwise keep a record of every key that ever connected.
    datastore: new BlackHoleDatastore(),
    logger: process.env.DEBUG ? undefined : { forComponent: () => silent },
    services: { promptExit },
    connectionMonitor: { enabled: false },
    connectionGater: { denyInboundConnection: deny, denyOutboundConnection: (_, opened) => deny(opened) },
    connectionManager: {
      // libp2p's limits are off. They cannot tell a replica from a client, so clients could crowd out replicas.
      maxConnections: Infinity,
      maxIncomingPendingConnections: Infinity,
      inboundConnectionThreshold: Infinity,
      maxParallelDials: Infinity,
      maxDialQueueLength: Infinity,
      addressDialTimeout: HANDSHAKE_TIMEOUT_MS,
      inboundStreamProtocolNegotiationTimeout: HANDSHAKE_TIMEOUT_MS,
      outboundStreamProtocolNegotiationTimeout: HANDSHAKE_TIMEOUT_MS,
      inboundUpgradeTimeout: HANDSHAKE_TIMEOUT_MS,
    },
  })
}

/** The address with its name resolved, since a listener would look it up on this process's own threads. */
export async function bindable(listen: string, resolver: Resolver, signal?: AbortSignal): Promise<string> {
  const address = parseAddress(listen)
  const name = nameIn(address)
  if (name === undefined) return listen
  try {
    const ip = await resolver.addressToBind(name, signal)
    return withHost(address, isIPv6(ip) ? 'ip6' : 'ip4', ip)
  } catch (cause) {
    throw new ByzgroveError('cannot-listen', `Cannot listen on ${listen}: ${messageOf(cause)}.`, { cause })
  }
}

/** Where a node listens, with the port that it took and under the name that it was given. */
export function listeningAddress(node: Libp2p, listen: string): string {
  const [given, bound] = [parseAddress(listen), node.getMultiaddrs()[0]?.decapsulateCode(CODE_P2P)]
  if (!bound) return listen
  const name = nameIn(given)
  return name === undefined ? bound.toString() : withHost(bound, given.getComponents()[0]!.name, name)
}

const withHost = (address: Multiaddr, protocol: string, host: string): string =>
  `/${protocol}/${host}${multiaddr(address.getComponents().slice(1)).toString()}`

export async function startListening(node: Libp2p, listen: string): Promise<void> {
  try {
    await node.start()
  } catch (cause) {
    // libp2p keeps only the text of the socket's error, so the code is read from that.
    const code = /\bE[A-Z_]{4,}\b/.exec(messageOf(cause))?.[0]
    if (code === 'EADDRINUSE') {
      const remedy = 'Stop the process that holds it, or choose another port.'
      throw new ByzgroveError('port-taken', `The port of ${listen} is already in use. ${remedy}`, { cause })
    }
    const why = code === 'EADDRNOTAVAIL' ? 'this host has no such address' : (code ?? 'not a TCP address')
    throw new ByzgroveError('cannot-listen', `Cannot listen on ${listen}: ${why}.`, { cause })
  }
}

/** Opens a new connection. It fails unless `key` answers. */
export async function connect(
  node: Libp2p,
  names: Names,
  key: PublicKey,
  address: string,
  signal: AbortSignal,
): Promise<Connection> {
  const peerId = peerIdFromPublicKey(publicKeyFromRaw(fromHex(key)))
  const target = parseAddress(address).encapsulate(`/p2p/${peerId.toString()}`)
  const name = nameIn(target)
  if (name !== undefined) await names.refresh(name, signal)
  // A lost host must be retried soon, but a handshake may be slow just because many run at once.
  const unanswered = new AbortController()
  const timer = setTimeout(() => unanswered.abort(), CONNECT_TIMEOUT_MS)
  try {
    return await node.dial(target, {
      force: true,
      signal: AbortSignal.any([signal, unanswered.signal]),
      onProgress({ type }) {
        if (type.startsWith('upgrader:')) clearTimeout(timer)
      },
    })
  } catch (error) {
    throw unanswered.signal.aborted ? new Error(`no answer within ${CONNECT_TIMEOUT_MS} ms`) : error
  } finally {
    clearTimeout(timer)
  }
}

export function parseAddress(address: string): Multiaddr {
  try {
    return multiaddr(address).decapsulateCode(CODE_P2P)
  } catch (cause) {
    const message = `${JSON.stringify(address)} is not an address such as /ip4/127.0.0.1/tcp/7100.`
    throw new ByzgroveError('bad-address', message, { cause })
  }
}

import { randomBytes } from 'node:crypto'
import { createServer } from 'node:net'
import { onTestFinished, vi } from 'vitest'
import { createKeyring } from '../../crypto/index.js'
import { startClientNetwork, startReplicaNetwork } from '../../net/index.js'

export const FINGERPRINT = { cluster: 'bank', incarnation: 'one' }

export const until = (condition) => vi.waitUntil(condition, { timeout: 30_000, interval: 5 })
export const bytes = (text) => Buffer.from(text)

export function identity() {
  const seed = randomBytes(32)
  return { seed, key: createKeyring(seed).publicKey }
}

function recorder() {
  const inbox = []
  const warnings = []
  return {
    inbox,
    warnings,
    texts: () => inbox.map(({ message }) => Buffer.from(message).toString()),
    receive: (from, message) => inbox.push({ from, message }),
    log: (level, message) => level === 'warn' && warnings.push(message),
  }
}

/** A replica's network on a free loopback port, closed when the test ends. */
export async function replica(options = {}) {
  const all = { ...identity(), ...recorder(), ...options }
  const network = await startReplicaNetwork({
    listen: '/ip4/127.0.0.1/tcp/0',
    peers: [],
    admitsClient: () => true,
    fingerprint: FINGERPRINT,
    ...all,
  })
  onTestFinished(() => network.close())
  return { ...all, ...network }
}

export async function client(peers, options = {}) {
  const refusals = []
  const all = { ...identity(), ...recorder(), instance: randomBytes(16).toString('hex'), ...options }
  const network = await startClientNetwork({
    peers,
    fingerprint: FINGERPRINT,
    refused: (peer, code, reason) => refusals.push({ peer, code, reason }),
    ...all,
  })
  onTestFinished(() => network.close())
  return { ...all, ...network, refusals, address: `${all.key}:${all.instance}` }
}

export async function connectedClient(to, options = {}) {
  const party = await client([to], options)
  party.open([to.key])
  await until(() => party.connected(to.key))
  return party
}

export async function mesh(size, options = {}) {
  const replicas = await Promise.all(Array.from({ length: size }, () => replica(options)))
  for (const each of replicas) each.setPeers(replicas)
  await until(() => replicas.every((each) => each.stats().connectedPeers === size - 1))
  return replicas
}

export const portOf = (address) => Number(address.split('/').at(-1))

/** A plain TCP server on a free loopback port, closed when the test ends. */
export async function tcpServer(onSocket) {
  const sockets = []
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.push(socket.on('error', () => {}))
    onSocket(socket)
  })
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve))
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    server.close()
  })
  return `/ip4/127.0.0.1/tcp/${server.address().port}`
}

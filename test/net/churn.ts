// Clients with fresh keys come and go. Prints what the process held early, late and after closing.
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { createKeyring } from '../../crypto/index.js'
import { startClientNetwork, startReplicaNetwork } from '../../net/index.js'

const AT_ONCE = 10
const seed = randomBytes(32)
const key = createKeyring(seed).publicKey
const common = { fingerprint: {}, log() {} }
const server = await startReplicaNetwork({
  ...common,
  seed,
  listen: '/ip4/127.0.0.1/tcp/0',
  peers: [],
  admitsClient: (client) => client >= '4',
  receive: (from, message) => server.send(from, message),
})

async function visit() {
  const { promise, resolve } = Promise.withResolvers()
  const caller = await startClientNetwork({
    ...common,
    seed: randomBytes(32),
    instance: randomBytes(16).toString('hex'),
    peers: [{ key, address: server.address }],
    receive: resolve,
    refused: resolve,
  })
  caller.send(key, new Uint8Array(100))
  await promise
  await caller.close()
}

const handles = () => process.getActiveResourcesInfo().filter((kind) => /TCP|Timeout/.test(kind))

async function churn(connections) {
  for (let done = 0; done < connections; done += AT_ONCE)
    await Promise.all(Array.from({ length: AT_ONCE }, visit))
  for (let i = 0; i < 3; i++) {
    await sleep(50)
    globalThis.gc()
  }
  return { heapBytes: process.memoryUsage().heapUsed, handles: handles(), stats: server.stats() }
}

const connections = 100
const early = await churn(connections)
const late = await churn(connections)
await server.close()
await sleep(20)
await new Promise(setImmediate)
console.log(JSON.stringify({ early, late, connections, left: handles() }))

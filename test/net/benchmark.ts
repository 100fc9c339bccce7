// CPU and latency for each message, beside bare TCP, with both ends in one process. Not part of the suite:
//   npx esbuild test/net/benchmark.ts --bundle --format=esm --platform=node --packages=external | node --input-type=module
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { createKeyring } from '../../crypto/index.js'
import { startClientNetwork, startReplicaNetwork } from '../../net/index.js'

const UNLIMITED = { messagesPerSecond: Infinity, bytesPerSecond: Infinity }
const cpuMicros = ({ user, system } = process.cpuUsage()) => user + system
let onEcho = () => {}

async function measure(name, senders, size, inFlight, total) {
  const message = randomBytes(size)
  for (const counted of [false, true]) {
    const [startCpu, startMs] = [cpuMicros(), performance.now()]
    await new Promise((resolve) => {
      let [sent, received] = [0, 0]
      const next = (i) => sent++ < total && senders[i](message)
      onEcho = (i) => (++received === total ? resolve() : next(i))
      for (let i = 0; i < senders.length * inFlight; i++) next(i % senders.length)
    })
    const [cpu, wall] = [cpuMicros() - startCpu, 1000 * (performance.now() - startMs)].map((micros) =>
      (micros / total / 2).toFixed(1),
    )
    if (counted)
      console.log(`${name}, ${size} B, ${senders.length} × ${inFlight}: ${cpu} µs CPU, ${wall} µs wall`)
  }
}

console.log(`loaded: ${Math.round(cpuMicros() / 1000)} ms CPU, ${process.memoryUsage.rss() >> 20} MB`)
const seed = randomBytes(32)
const key = createKeyring(seed).publicKey
const common = { fingerprint: {}, log() {} }
const server = await startReplicaNetwork({
  ...common,
  seed,
  listen: '/ip4/127.0.0.1/tcp/0',
  peers: [],
  limits: UNLIMITED,
  admitsClient: () => true,
  receive: (from, message) => server.send(from, message),
})
const bare = createServer({ noDelay: true }, (socket) => socket.on('data', (chunk) => socket.write(chunk)))
await once(bare.listen(0, '127.0.0.1'), 'listening')

const [clients, sockets] = [[], []]
const beforeCpu = cpuMicros()
for (let i = 0; i < 64; i++) {
  const client = await startClientNetwork({
    ...common,
    seed: randomBytes(32),
    instance: randomBytes(16).toString('hex'),
    peers: [{ key, address: server.address }],
    receive: () => onEcho(i),
    refused() {},
  })
  clients.push(client)
  client.send(key, Buffer.of(0))
  await new Promise((resolve) => (onEcho = resolve))
  sockets.push(
    connect({ port: bare.address().port, host: '127.0.0.1', noDelay: true }).on('data', () => onEcho(i)),
  )
}
console.log(`starting a client and connecting: ${((cpuMicros() - beforeCpu) / 64_000).toFixed(1)} ms CPU`)

const links = clients.map((client) => (message) => client.send(key, message))
const plain = sockets.map((socket) => (message) => socket.write(message))
for (const count of [1, 64]) {
  await measure('bare TCP', plain.slice(0, count), 200, 1, 20_000)
  await measure('link', links.slice(0, count), 200, 1, 20_000)
}
await measure('link', links.slice(0, 8), 200, 128, 200_000)
await measure('link', links.slice(0, 1), 4096, 1, 5000)
await measure('link', links.slice(0, 1), 1 << 20, 4, 100)

for (const socket of sockets) socket.end()
bare.close()
await Promise.all([server, ...clients].map((network) => network.close()))

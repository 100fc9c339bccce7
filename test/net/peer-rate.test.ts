import { expect, test } from 'vitest'
import { encodeHello } from '../../net/hello.js'
import { bytes, FINGERPRINT, identity, mesh, replica, tcpServer, until } from './parties.js'
import { frame, stockParty } from './stock-party.js'

function spin(durationMs) {
  for (const endMs = performance.now() + durationMs; performance.now() < endMs;);
}

test.each([
  ['messages', { messagesPerSecond: 1000 }],
  ['bytes', { bytesPerSecond: 1_000_000 }],
])('a peer over its rate of %s is slowed and loses nothing', async (_, peerRate) => {
  const [server, eager] = await mesh(2, { peerRate })
  const startMs = performance.now()
  for (let i = 0; i < 1600; i++) eager.send(server.key, new Uint8Array(1000))
  await until(() => server.inbox.length === 1600)
  // Of the 600 past the burst, a read and a record of 64 KiB each are delivered before they are paid for.
  expect(performance.now() - startMs).toBeGreaterThan(450)
})

test('a peer whose few messages are costly to handle is slowed', async () => {
  const receive = (_, message) => spin(message[0])
  const [server, costly] = await mesh(2, { receive, peerRate: { shareOfTime: 0.05 } })
  costly.send(server.key, Uint8Array.of(100))
  await until(() => server.stats().messagesReceived === 1)
  expect(server.stats().pauses).toBeGreaterThan(0)
})

test.each([
  ['reconnects', () => {}],
  ['ends its flood with a fault', (party) => party.socket.write(Buffer.of(0, 3, 1, 2, 3))],
])('a peer that %s has no new allowance, while others are heard', async (_, finish) => {
  const server = await replica({ peerRate: { messagesPerSecond: 10 } })
  const calm = await replica({ peers: [server] })
  const eager = { ...identity(), address: await tcpServer(() => {}) }
  server.setPeers([calm, eager])
  const first = await stockParty(server, { replicaSeed: eager.seed })
  first.socket.cork()
  first.normal.send(Buffer.concat(Array.from({ length: 1000 }, () => frame(bytes('x')))))
  finish(first)
  first.socket.uncork()
  await until(() => server.inbox.length === 1000)

  // The message is in the new link's very first read.
  const second = await stockParty(server, { replicaSeed: eager.seed, greet: false })
  second.normal.send(frame(encodeHello(FINGERPRINT)))
  second.socket.cork()
  await until(() => second.inbox.length > 0)
  second.normal.send(frame(bytes('again')))
  second.socket.uncork()
  for (const heard of [1001, 1002]) {
    calm.send(server.key, bytes('calm'))
    await until(() => server.inbox.length >= heard)
  }
  expect(server.texts().slice(1000)).toEqual(['calm', 'calm'])
})

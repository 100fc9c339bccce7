import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { MAX_MESSAGE_BYTES } from '../../base/index.js'
import { bytes, client, connectedClient, identity, mesh, replica, until } from './parties.js'

test('replicas hear each other under their keys', async () => {
  const [a, b] = await mesh(2)
  a.send(b.key, bytes('to b'))
  b.send(a.key, bytes('to a'), 'bulk')
  await until(() => a.inbox.length + b.inbox.length === 2)
  expect(b.inbox).toEqual([{ from: a.key, message: bytes('to b') }])
  expect(a.inbox).toEqual([{ from: b.key, message: bytes('to a') }])
})

test('a client dials only the replica it sends to, and the first message arrives', async () => {
  const [a, b] = [await replica(), await replica()]
  const caller = await client([a, b])
  caller.send(a.key, bytes('first'))
  await until(() => a.inbox.length === 1)
  expect(a.inbox).toEqual([{ from: caller.address, message: bytes('first') }])
  expect(b.stats()).toMatchObject({ clients: 0, handshakes: 0 })
  a.send(caller.address, bytes('answer'))
  await until(() => caller.inbox.length === 1)
  expect(caller.inbox).toEqual([{ from: a.key, message: bytes('answer') }])
})

test('two processes that share a key each get their own answers', async () => {
  const server = await replica()
  const shared = identity()
  const [one, two] = [await connectedClient(server, shared), await connectedClient(server, shared)]
  server.send(one.address, bytes('one'))
  server.send(two.address, bytes('two'))
  await until(() => one.inbox.length + two.inbox.length === 2)
  expect([one.texts(), two.texts()]).toEqual([['one'], ['two']])
})

test("a client with a peer's key is a client, and leaves that peer's link alone", async () => {
  const [a, b] = await mesh(2)
  const caller = await connectedClient(a, { seed: b.seed, key: b.key })
  caller.send(a.key, bytes('as a client'))
  a.send(b.key, bytes('to the peer'))
  await until(() => a.inbox.length + b.inbox.length === 2)
  expect(a.inbox[0].from).toBe(`${b.key}:${caller.instance}`)
  expect([b.texts(), caller.texts()]).toEqual([['to the peer'], []])
})

test.each([undefined, 'bulk'])('messages from empty to the largest arrive whole as %s', async (priority) => {
  const [a, b] = await mesh(2)
  const sent = [0, 1, 65_503, 65_504, 300_000, MAX_MESSAGE_BYTES, 0, 7].map((size) => randomBytes(size))
  for (const message of sent) a.send(b.key, message, priority)
  await until(() => b.inbox.length === sent.length)
  expect(b.inbox.map(({ message }, i) => sent[i].equals(message))).not.toContain(false)
})

test('a message that is too large or has nowhere to go is dropped, and the link lives', async () => {
  const [a, b] = await mesh(2)
  a.send(b.key, new Uint8Array(MAX_MESSAGE_BYTES + 1))
  a.send(identity().key, bytes('lost'))
  a.send(b.key, bytes('next'))
  await until(() => b.inbox.length === 1)
  expect(b.texts()).toEqual(['next'])
  expect(a.stats().messagesDropped).toBe(2)
  expect(a.warnings).toEqual([expect.stringContaining('8388609 bytes')])
})

test('a normal message overtakes the bulk traffic queued before it', async () => {
  const [a, b] = await mesh(2)
  for (let i = 0; i < 8; i++) a.send(b.key, new Uint8Array(1 << 20), 'bulk')
  a.send(b.key, bytes('vote'))
  await until(() => b.inbox.length === 9)
  expect(b.inbox[0].message).toEqual(bytes('vote'))
})

test('10,000 messages in flight use two streams, and one turn is one write (failure 25)', async () => {
  const server = await replica({ receive: (from, message) => server.send(from, message) })
  const caller = await connectedClient(server)
  const sent = Array.from({ length: 10_000 }, (_, i) => `call ${i}`)
  for (const text of sent) caller.send(server.key, bytes(text))
  await until(() => caller.inbox.length === sent.length)
  expect(caller.texts()).toEqual(sent)
  expect(server.stats().streams).toBe(2)

  const { writes } = server.stats()
  for (let i = 0; i < 1000; i++) server.send(caller.address, bytes('more'), i % 2 ? 'bulk' : undefined)
  await new Promise(setImmediate)
  expect(server.stats()).toMatchObject({ writes: writes + 1, queuedBytes: 0 })
})

test('what is queued just before close still arrives', async () => {
  const server = await replica()
  const caller = await connectedClient(server)
  caller.send(server.key, bytes('goodbye'))
  await caller.close()
  await until(() => server.stats().clients === 0)
  expect(server.texts()).toEqual(['goodbye'])
})

test('setPeers drops a removed replica and follows one that moved', async () => {
  const [a, b, c] = await mesh(3)
  const caller = await connectedClient(c)
  const moved = await replica({ seed: c.seed, key: c.key, peers: [a] })
  await c.close()
  a.setPeers([a, moved])
  caller.setPeers([moved])
  await until(() => !b.connected(a.key) && a.connected(c.key) && caller.connected(c.key))
  a.send(c.key, bytes('new place'))
  await until(() => moved.inbox.length === 1)
  expect(a.stats()).toMatchObject({ peers: 1, connectedPeers: 1 })
})

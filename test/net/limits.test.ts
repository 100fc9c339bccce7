import { randomBytes } from 'node:crypto'
import { connect } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { MAX_MESSAGE_BYTES } from '../../base/index.js'
import { MAX_QUEUED_BYTES, MAX_WRITE_BYTES } from '../../net/limits.js'
import { bytes, client, connectedClient, mesh, portOf, replica, until } from './parties.js'
import { frame, stockParty } from './stock-party.js'

const MIB = 1 << 20
const turn = () => new Promise(setImmediate)

test('unmodified libp2p, noise and yamux exchange messages with a link on both streams', async () => {
  const server = await replica({
    receive(from, message) {
      server.send(from, message)
      server.send(from, message, 'bulk')
    },
  })
  const party = await stockParty(server)
  const sent = randomBytes(3 * MIB)
  party.normal.send(frame(sent))
  party.bulk.send(frame(sent))
  await until(() => party.inbox.length === 4)
  expect(party.inbox.map((message) => sent.equals(message))).toEqual([true, true, true, true])
  expect(await party.connection.muxer.ping()).toBeGreaterThanOrEqual(0)
})

test.each([
  ['a length over the limit', ({ normal }) => normal.send(frame(bytes('x'), MAX_MESSAGE_BYTES + 1))],
  ['a forged record', ({ socket }) => socket.write(Buffer.concat([Buffer.of(0, 40), randomBytes(40)]))],
  ['a record shorter than its tag', ({ socket }) => socket.write(Buffer.of(0, 3, 1, 2, 3))],
  ['a third stream', ({ connection }) => connection.newStream('/other').catch(() => {})],
  ['the end of one stream', ({ bulk }) => bulk.close()],
])('%s closes that link and no other (failure 20)', async (_, misbehave) => {
  const server = await replica()
  const [good, bad] = [await connectedClient(server), await stockParty(server)]
  misbehave(bad)
  await until(() => !server.connected(bad.address))
  good.send(server.key, bytes('still here'))
  await until(() => server.inbox.length > 0)
  expect(server.texts()).toEqual(['still here'])
  expect(server.stats().clientHeldBytes).toBe(0)
})

test.each([
  ['a malformed hello', ({ normal }) => normal.send(frame(Buffer.of(9, 9, 9)))],
  ['an enormous hello', ({ normal }) => normal.send(frame(bytes('x'), 1 << 30))],
  ['a flood in place of a hello', ({ bulk }) => bulk.send(new Uint8Array(100_000))],
])('%s ends the handshake at once', async (_, misbehave) => {
  const server = await replica()
  const party = await stockParty(server, { greet: false })
  misbehave(party)
  await expect.poll(() => server.stats(), { timeout: 5000 }).toMatchObject({ handshakes: 0, clients: 0 })
})

test('a claimed length costs nothing, and unfinished messages share one budget', async () => {
  const server = await replica({ limits: { heldBytes: 10 * MIB } })
  const [first, second] = [await stockParty(server), await stockParty(server)]
  first.normal.send(frame(bytes('x'), MAX_MESSAGE_BYTES))
  expect(await until(() => server.stats().clientHeldBytes)).toBeLessThan(100)
  first.normal.send(new Uint8Array(7 * MIB))
  await until(() => server.stats().clientHeldBytes >= 7 * MIB)
  second.normal.send(frame(new Uint8Array(MAX_MESSAGE_BYTES)))
  await until(() => server.inbox.length === 1)
  expect([server.connected(first.address), server.connected(second.address)]).toEqual([false, true])
  expect(server.warnings).toEqual([expect.stringContaining('slow client')])
})

test('what is queued for a client shows until it has left', async () => {
  const server = await replica()
  const party = await stockParty(server)
  server.send(party.address, new Uint8Array(3 * MIB))
  expect(server.unsentBytes(party.address)).toBeGreaterThanOrEqual(3 * MIB)
  await until(() => party.inbox.length === 1)
  await until(() => server.unsentBytes(party.address) + server.unsentBytes() === 0)
})

test('a client over its rate is slowed and loses nothing, while others are served', async () => {
  const server = await replica({ limits: { messagesPerSecond: 2000 } })
  const [eager, calm] = [await connectedClient(server), await connectedClient(server)]
  const startMs = performance.now()
  for (let i = 0; i < 4000; i++) eager.send(server.key, new Uint8Array(1000))
  await until(() => server.stats().pauses > 0)
  calm.send(server.key, bytes('calm'))
  await until(() => server.inbox.length === 4001)
  expect(server.inbox.at(-1).from).toBe(eager.address)
  expect(performance.now() - startMs).toBeGreaterThan(800)
})

test('a reader that stalls through many drains and then leaves costs bounded memory (failure 26)', async () => {
  const server = await replica()
  const reader = await stockParty(server)
  const message = new Uint8Array(MIB)
  for (let cycle = 0; cycle < 4; cycle++) {
    reader.socket.pause()
    const { messagesDropped } = server.stats()
    for (let i = 0; i < 40; i++) {
      server.send(reader.address, message)
      await turn()
      expect(server.stats().queuedBytes).toBeLessThan(MAX_QUEUED_BYTES + 2 * MAX_WRITE_BYTES)
    }
    expect(server.stats().messagesDropped).toBeGreaterThan(messagesDropped)
    if (cycle === 3) break
    reader.socket.resume()
    await until(() => reader.inbox.length === server.stats().messagesSent)
  }
  reader.socket.destroy()
  await until(() => server.stats().clients === 0)
  expect(server.stats()).toMatchObject({ queuedBytes: 0, clientHeldBytes: 0 })
})

test('clients and idle sockets over every limit leave the mesh up and able to re-form (failure 29)', async () => {
  const limits = { connections: 3, handshakes: 12 }
  const [a, b, c] = await mesh(3, { limits })
  const callers = await Promise.all(Array.from({ length: 8 }, () => client([a])))
  for (const caller of callers) caller.open([a.key])
  await until(() => callers.filter(({ refusals }) => refusals[0]?.code === 'overloaded').length === 5)
  let evicted = 0
  for (let i = 0; i < 60; i++) {
    const socket = connect(portOf(a.address), '127.0.0.1').resume()
    socket.on('error', () => {}).on('close', () => evicted++)
    onTestFinished(() => void socket.destroy())
  }
  await until(() => evicted >= 60 - limits.handshakes)
  expect(a.stats()).toMatchObject({ connectedPeers: 2, clients: 3 })

  // It returns on another port, so only its own dial through the crowd can restore the link.
  await c.close()
  const returned = await replica({ seed: c.seed, key: c.key, peers: [a, b] })
  returned.send(a.key, bytes('back'))
  await until(() => a.inbox.length === 1)
  expect(a.stats()).toMatchObject({ connectedPeers: 2, clients: 3 })
})

test('an address over its rate of handshakes is closed unread, while other addresses and own dials go on', async () => {
  const server = await replica({ limits: { handshakeBurst: 5, handshakesPerSecond: 0.001 } })
  let closed = 0
  const knock = (localAddress: string) => {
    const socket = connect({ port: portOf(server.address), host: '127.0.0.1', localAddress }).resume()
    socket.on('error', () => {}).on('close', () => closed++)
    onTestFinished(() => void socket.destroy())
  }
  for (let i = 0; i < 20; i++) knock('127.0.0.1')
  await until(() => closed === 15)
  expect(server.stats().handshakes).toBe(5)

  const peer = await replica({ peers: [server] })
  server.setPeers([peer])
  await until(() => server.connected(peer.key))
  // Only Linux answers on all of 127.0.0.0/8.
  if (process.platform !== 'linux') return
  const before = server.stats().handshakes
  knock('127.0.0.2')
  await until(() => server.stats().handshakes > before)
  expect(closed).toBe(15)
})

test('an address that was over its rate of handshakes gets in again', async () => {
  const server = await replica({ limits: { handshakeBurst: 1, handshakesPerSecond: 4 } })
  const startMs = performance.now()
  await Promise.all([1, 2, 3].map(() => connectedClient(server)))
  expect(performance.now() - startMs).toBeGreaterThanOrEqual(500)
})

import { connect } from 'node:net'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { Hub } from '../../net/hub.js'
import {
  BEAT_MS,
  CONNECT_TIMEOUT_MS,
  HANDSHAKE_TIMEOUT_MS,
  MAX_REDIAL_MS,
  MAX_SILENT_BEATS,
  MAX_WAITING_BYTES,
} from '../../net/limits.js'
import {
  bytes,
  client,
  connectedClient,
  identity,
  mesh,
  portOf,
  replica,
  tcpServer,
  until,
} from './parties.js'

const { setTimeout: realTimeout } = globalThis
const sleep = (durationMs) => new Promise((resolve) => realTimeout(resolve, durationMs))

afterEach(() => vi.useRealTimers())

/** Waits without `until`, which would move the fake clock. */
async function eventually(condition) {
  for (let tries = 0; tries < 10_000 && !condition(); tries++) await sleep(2)
  expect(condition()).toBeTruthy()
}

async function passBeats(count) {
  for (let i = 0; i < count; i++) {
    vi.advanceTimersByTime(BEAT_MS)
    await sleep(5)
  }
}

test('links survive an event loop that stalls for seconds (failure 27)', async () => {
  const [a, b] = await mesh(2)
  const caller = await connectedClient(a)
  a.send(b.key, bytes('before'))
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2500)
  await sleep(20)
  expect([a.connected(b.key), caller.connected(a.key)]).toEqual([true, true])
  a.send(b.key, bytes('after'))
  await until(() => b.inbox.length === 2)
  expect(b.texts()).toEqual(['before', 'after'])
})

test('an idle link stays up, and one that falls silent is closed and dialled again (failure 27)', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  const server = await replica()
  const carried = []
  const address = await tcpServer((near) => {
    const far = connect(portOf(server.address), '127.0.0.1').on('error', () => {})
    onTestFinished(() => void far.destroy())
    near.pipe(far).pipe(near)
    carried.push([near, far])
  })
  const caller = await client([{ key: server.key, address }])
  caller.open([server.key])
  await eventually(() => caller.connected(server.key))
  await passBeats(4 * MAX_SILENT_BEATS)
  expect([carried.length, caller.connected(server.key)]).toEqual([1, true])

  for (const socket of carried[0]) socket.unpipe()
  await passBeats(MAX_SILENT_BEATS + 1)
  await eventually(() => carried.length === 2 && caller.connected(server.key))
  caller.send(server.key, bytes('again'))
  await eventually(() => server.inbox.length === 1)
  expect(server.stats().clients).toBe(1)
})

test('a replica is dialled at least once a second through a long outage (failure 29)', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  const away = identity()
  let attempts = 0
  let back
  const address = await tcpServer((near) => {
    attempts++
    if (!back) return near.resetAndDestroy()
    near.pipe(connect(portOf(back.address), '127.0.0.1').on('error', () => {})).pipe(near)
  })
  const staying = await replica({ peers: [{ key: away.key, address }] })
  for (let attempt = 1; attempt <= 50; attempt++) {
    await eventually(() => attempts === attempt && staying.stats().handshakes === 0)
    await sleep(10)
    // The returning replica cannot dial, because it has the address of a server that only hangs up.
    const peers = [{ key: staying.key, address: await tcpServer((socket) => socket.destroy()) }]
    if (attempt === 50) back = await replica({ ...away, peers })
    vi.advanceTimersByTime(MAX_REDIAL_MS)
  }
  await eventually(() => staying.connected(away.key))
  vi.useRealTimers()
})

test('a replica seldom dials an address where nothing listens, and a client as often as ever', async () => {
  const gone = await replica()
  await gone.close()
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  const dial = vi.spyOn(Hub.prototype, 'dial')
  onTestFinished(() => dial.mockRestore())
  const peers = [{ key: gone.key, address: gone.address }]
  const parties = [await replica({ peers }), await client(peers)]
  parties[1].send(gone.key, bytes('hello'))
  for (let step = 0; step < 240; step++) {
    await Promise.allSettled(dial.mock.results.map(({ value }) => value))
    await sleep(1)
    vi.advanceTimersByTime(MAX_REDIAL_MS / 4)
  }
  const [byReplica, byClient] = [true, false].map(
    (listens) => dial.mock.contexts.filter((hub) => hub.listens === listens).length,
  )
  expect([byReplica < 40, byClient >= 60]).toEqual([true, true])
  vi.useRealTimers()
})

test('a handshake may take longer than the wait for a TCP connection, but not for ever', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  let heard = false
  const address = await tcpServer((socket) => socket.on('data', () => (heard = true)))
  const { key } = identity()
  const caller = await client([{ key, address }])
  caller.open([key])
  await eventually(() => heard)
  vi.advanceTimersByTime(2 * CONNECT_TIMEOUT_MS)
  await sleep(20)
  expect(caller.lastError(key)).toBeUndefined()
  vi.advanceTimersByTime(HANDSHAKE_TIMEOUT_MS)
  await eventually(() => caller.lastError(key))
  vi.useRealTimers()
})

test('messages for a replica that is down are kept only briefly, and only so many', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  const before = await replica()
  await before.close()
  const caller = await replica({ peers: [before] })
  for (let i = 0; i < 20; i++) caller.send(before.key, new Uint8Array(MAX_WAITING_BYTES / 9))
  expect(caller.stats().messagesDropped).toBe(11)
  await passBeats(6)
  expect(caller.stats().messagesDropped).toBe(20)
  caller.send(before.key, bytes('recent'))
  const after = await replica({ seed: before.seed, key: before.key, peers: [caller] })
  await eventually(() => after.inbox.length > 0)
  expect(after.texts()).toEqual(['recent'])
})

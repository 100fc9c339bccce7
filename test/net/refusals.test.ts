import { expect, test } from 'vitest'
import { SPEAKS } from '../../net/index.js'
import {
  bytes,
  client,
  connectedClient,
  FINGERPRINT,
  identity,
  replica,
  tcpServer,
  until,
} from './parties.js'

test('a client of another cluster is told the field and both values, and both sides log it once', async () => {
  const server = await replica()
  const caller = await client([server], { fingerprint: { ...FINGERPRINT, incarnation: 'two' } })
  caller.send(server.key, bytes('never read'))
  await until(() => caller.refusals.length === 2)
  const reason = 'incarnation is "two" at the client that dialled, but "one" at the replica that answered'
  expect(caller.refusals[0]).toEqual({ peer: server.key, code: 'cluster-mismatch', reason })
  expect(caller.lastError(server.key)).toBe(`cluster-mismatch: ${reason}`)
  expect(caller.warnings).toEqual([expect.stringContaining(reason)])
  expect(server.warnings).toEqual([expect.stringContaining(reason)])
  expect(server.inbox).toEqual([])
})

test('replicas of different clusters do not link, and text from the other is logged on one line', async () => {
  const a = await replica()
  const b = await replica({ fingerprint: { cluster: 'shop\n\u001b[2J' }, peers: [a] })
  a.setPeers([b])
  await until(() => a.warnings.length === 2 && b.warnings.length === 2)
  for (const line of [...a.warnings, ...b.warnings]) expect(line).toMatch(/^[^\p{C}]*cluster is "[^\p{C}]*$/u)
  expect([a.connected(b.key), b.connected(a.key)]).toEqual([false, false])
})

test('a field that only one side gives is no mismatch', async () => {
  const server = await replica()
  const caller = await connectedClient(server, { fingerprint: { cluster: 'bank', constructor: 'x' } })
  expect(caller.refusals).toEqual([])
})

test('after a raise, a replica or an observer that lacks the level is told so, and other clients stay', async () => {
  const server = await replica()
  const [observer, caller] = [await connectedClient(server), await connectedClient(server)]
  const speaking = { ...FINGERPRINT, [SPEAKS]: '2' }
  const current = await connectedClient(server, { fingerprint: speaking })
  server.setFingerprint(speaking, 2)
  expect([server.insistOn(observer.address, 2), server.insistOn(current.address, 2)]).toEqual([false, true])
  await until(() => observer.refusals.length > 0)
  expect(observer.refusals[0].reason).toMatch(
    /at protocol level 2, and the observer that dialled speaks only level 1/,
  )
  expect([caller, current].map(({ address }) => server.connected(address))).toEqual([true, true])

  const old = await replica({ peers: [server] })
  await until(() => old.warnings.length > 0)
  expect(old.warnings[0]).toContain('the replica that dialled speaks only level 1')
})

test('a replica that is not a peer is refused until it becomes one', async () => {
  const server = await replica()
  const stranger = await replica({ peers: [server] })
  await until(() => stranger.warnings.length === 1)
  expect(stranger.warnings[0]).toContain(`key ${stranger.key} is not a replica`)
  expect(server.stats()).toMatchObject({ connectedPeers: 0, clients: 0 })
  server.setPeers([stranger])
  await until(() => stranger.connected(server.key))
})

test('a client that loses its place is dropped and refused, and others stay', async () => {
  const revoked = new Set()
  const server = await replica({ admitsClient: (key) => !revoked.has(key) })
  const [gone, kept] = [await connectedClient(server), await connectedClient(server)]
  revoked.add(gone.key)
  server.dropClients((key) => revoked.has(key))
  await until(() => gone.refusals.length > 0)
  expect(gone.refusals[0]).toMatchObject({
    code: 'not-authorized',
    reason: expect.stringContaining(gone.key),
  })
  expect([server.connected(gone.address), server.connected(kept.address)]).toEqual([false, true])
})

test('one key cannot take every connection, and gets in when one of its own leaves', async () => {
  const server = await replica({ limits: { connectionsPerKey: 1 } })
  const shared = identity()
  const first = await connectedClient(server, shared)
  const second = await client([server], shared)
  second.open([server.key])
  await until(() => second.refusals.length > 0)
  expect(second.refusals[0].code).toBe('overloaded')
  await connectedClient(server)
  await first.close()
  await until(() => second.connected(server.key))
  expect(second.lastError(server.key)).toBeUndefined()
})

test('a replica with another key than the one expected gets no message', async () => {
  const impostor = await replica()
  const { key } = identity()
  const caller = await client([{ key, address: impostor.address }])
  caller.send(key, bytes('secret'))
  expect(await until(() => caller.lastError(key))).toContain('does not match')
  expect([caller.connected(key), impostor.inbox]).toEqual([false, []])
})

test('a replica that is down is named in the last error', async () => {
  const server = await replica()
  await server.close()
  const caller = await client([server])
  caller.open([server.key])
  expect(await until(() => caller.lastError(server.key))).toContain('ECONNREFUSED')
})

test('a taken port gets one clear line', async () => {
  const listen = await tcpServer(() => {})
  await expect(replica({ listen })).rejects.toMatchObject({
    code: 'port-taken',
    message: `The port of ${listen} is already in use. Stop the process that holds it, or choose another port.`,
  })
})

test('faulty options are refused by name', async () => {
  await expect(replica({ listen: 'localhost:7100' })).rejects.toMatchObject({ code: 'bad-address' })
  await expect(replica({ listen: '/ip4/127.0.0.1/udp/0' })).rejects.toMatchObject({ code: 'cannot-listen' })
  await expect(client([{ ...identity(), address: 'east' }])).rejects.toMatchObject({ code: 'bad-address' })
  await expect(client([], { instance: 'short' })).rejects.toMatchObject({ code: 'bad-instance' })
  const fingerprint = { cluster: 'x'.repeat(10_000) }
  await expect(client([], { fingerprint })).rejects.toMatchObject({ code: 'bad-fingerprint' })
})

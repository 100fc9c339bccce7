import { expect, test } from 'vitest'
import { encode, encodeValue } from '../../codec/index.js'
import {
  decodeMessage,
  encodeMessage,
  entryCodec,
  type Request,
  requestCodec,
  requestStatement,
} from '../../wire/index.js'
import { codeOf, Counters, HUB, startCluster, times } from '../replica/support.js'

/** A listed client that writes its own requests. */
async function rogueIn({ world, simulation }, group: string) {
  const host = world.addClient('rogue')
  const committee = host.connection.committeeOf(group)
  const heard = []
  host.deliver = (_from, bytes) => heard.push(decodeMessage(bytes))
  const send = (request: Request, to = committee.keys, signer = host.keyring) => {
    const bytes = encode(requestCodec, request)
    const signature = signer.sign(requestStatement(committee, bytes))
    const entry = encode(entryCodec, {
      kind: 'request',
      key: host.keyring.publicKey,
      request: bytes,
      signature,
    })
    for (const key of to) host.transmit(key, encodeMessage({ kind: 'submit', entry }))
    return entry
  }
  send({ kind: 'open', instance: host.connection.instance, serial: 1 })
  await simulation.advance(50)
  const { session } = heard.find(({ kind }) => kind === 'opened')
  const callOf = (first: number, name: string, ...args: unknown[]): Request => ({
    kind: 'calls',
    session,
    first,
    done: [],
    calls: [{ name, model: 'reduce', args: encodeValue(args) }],
  })
  return { send, callOf, keys: committee.keys, heard }
}

test('thousands of calls in flight each run once, in order, through loss and a dead primary', async () => {
  const { call, world, simulation } = startCluster(Counters)
  world.network.weather = { loss: 0.1, duplication: 0.2, lateness: 0.1, maxLateMs: 50 }
  const calls = times(3000, () => call.add('ann'))
  world.timeline.after(5, () => simulation.crash('main-0'))
  expect((await Promise.all(calls)).toSorted((a, b) => a - b)).toEqual(times(3000, (n) => n + 1))
})

test('calls made in one turn share one signature and one batch', async () => {
  const { call, reportOf } = startCluster(Counters)
  await call.add('ann')
  const before = reportOf('main-0').decided
  await Promise.all(times(500, () => call.add('ann')))
  expect(reportOf('main-0').decided - before).toBe(1)
})

test('f replicas that agree on a lie, and answer first, are not believed', async () => {
  const { call } = startCluster(Counters, {
    tree: { main: { f: 2 } },
    faulty: { 'main-0': ['reply-liar'], 'main-4': ['reply-liar'] },
  })
  expect([await call.add('ann'), await call.add('ann'), await call.get('ann')]).toEqual([1, 2, 2])
})

test('a timeout and an abort reject with outcome-unknown', async () => {
  const { client, simulation } = startCluster(Counters)
  simulation.crash('main')
  const controller = new AbortController()
  const aborted = codeOf(client.with({ signal: controller.signal }).call.add('ann'))
  expect(await codeOf(client.with({ timeoutMs: 300 }).call.add('ann'))).toBe('outcome-unknown')
  controller.abort()
  expect(await aborted).toBe('outcome-unknown')
})

test('replies that come late, twice or in conflict, after an answer or an abort, leave nothing behind (failure 24)', async () => {
  const { client, call, world, simulation } = startCluster(Counters, {
    tree: HUB,
    faulty: { 'hub-1': ['reply-liar'], 'east-0': ['mutator'] },
  })
  const [host] = world.clients
  const heard: [string, Uint8Array][] = []
  world.network.block((from, to, bytes) => to === host && !heard.push([from.address, bytes]))
  await call.add('ann', 5)
  for await (const part of client.direct.total()) expect(part.result).toBeLessThanOrEqual(5)
  const aborted = new AbortController()
  const gone = codeOf(client.with({ signal: aborted.signal }).call.addEach(['ann', 'zoe']))
  await simulation.advance(1)
  aborted.abort()
  await simulation.advance(500)
  for (const [from, bytes] of [...heard, ...heard.toReversed()]) host.deliver(from, bytes)
  expect([await gone, host.connection.pending, await call.total()]).toEqual(['outcome-unknown', 0, 7])
})

test('a call whose session has expired is not sent again under a new one', async () => {
  const { call, client, simulation, drop, clientOf, fillLog } = startCluster(Counters, {
    tuning: { sessionTimeoutMs: 2000 },
  })
  await call.add('ann')
  const hear = drop(
    (_message, from, to) => to.id === 'local#0' || (from.id === 'local#0' && simulation.elapsedMs > 200),
  )
  const unheard = codeOf(client.call.add('ann'))
  await simulation.advance(3000)
  await clientOf('local').call.add('bob')
  hear()
  expect(await unheard).toBe('outcome-unknown')
  await fillLog(1)
  expect(await call.get('ann')).toBe(2)
})

test('roles are enforced by the replicas, and an unlisted key gets nowhere', async () => {
  const { clientOf } = startCluster(Counters, { clients: { ann: ['auditor'], bob: ['other'] } })
  expect(await clientOf('ann').call.whoAmI()).toBe('ann')
  expect(await codeOf(clientOf('bob').call.whoAmI())).toBe('not-authorized')
  expect(await codeOf(clientOf('stranger').with({ timeoutMs: 2000 }).call.add('a'))).toBe('outcome-unknown')
  expect(await clientOf('bob').call.get('a')).toBe(0)
})

test('a call at the wrong group, or a number used twice, reaches all destinations or none (failure 12)', async () => {
  const cluster = startCluster(Counters, { tree: HUB, clients: { rogue: [] } })
  const { call, simulation } = cluster
  const atEast = await rogueIn(cluster, 'east')
  atEast.send(atEast.callOf(0, 'addEach', ['ann', 'zoe']))
  const atHub = await rogueIn(cluster, 'hub')
  atHub.send(atHub.callOf(0, 'addEach', ['bob', 'yan']), atHub.keys.slice(0, 2))
  atHub.send(atHub.callOf(0, 'addEach', ['cat', 'wes']), atHub.keys.slice(2))
  await simulation.advance(3000)
  expect(await Promise.all(['ann', 'zoe', 'bob', 'yan', 'cat', 'wes'].map((key) => call.get(key)))).toEqual([
    0, 0, 1, 1, 0, 0,
  ])
})

test('a flood, and signatures that only some replicas are sent, cause no view change (failure 14)', async () => {
  const cluster = startCluster(Counters, { clients: { rogue: [] } })
  const { call, simulation, world, counted } = cluster
  const { send, callOf, keys } = await rogueIn(cluster, 'main')
  for (let n = 0; n < 3000; n++) send(callOf(n, 'add', 'flood'), n % 2 ? keys.slice(1) : keys)
  for (let n = 3000; n < 3050; n++)
    send(callOf(n, 'add', 'forged'), keys.slice(n % 4), world.keyringOf('someone else'))
  const startMs = simulation.elapsedMs
  expect(await call.add('ann')).toBe(1)
  expect(simulation.elapsedMs - startMs).toBeLessThan(200)
  await simulation.advance(5000)
  expect([counted('view-change-started'), await call.get('forged')]).toEqual([0, 0])
})

test('a request with a false signature does nothing, even when a faulty replica has it ordered', async () => {
  const cluster = startCluster(Counters, { clients: { rogue: [] } })
  const { send, callOf } = await rogueIn(cluster, 'main')
  const entries = [
    send(callOf(0, 'add', 'forged'), [], cluster.world.keyringOf('someone else')),
    send(callOf(1, 'add', 'signed'), []),
  ]
  cluster.world.host('main-0').replica!.epochs.consensus!.receive(1, { kind: 'forward', entries })
  await cluster.simulation.advance(50)
  expect([await cluster.call.get('forged'), await cluster.call.get('signed')]).toEqual([0, 1])
})

test('a client that litters its session with gaps loses the session, and holds nobody up', async () => {
  const cluster = startCluster(Counters, { clients: { rogue: [] } })
  const { send, callOf } = await rogueIn(cluster, 'main')
  send({
    ...callOf(2 ** 47, 'add', 'gaps'),
    done: times(16_384, (n) => ({ first: 2 * n + 1, count: 1 })),
  } as Request)
  await cluster.simulation.advance(100)
  expect([cluster.reportOf('main-0').sessions, await cluster.call.get('gaps')]).toEqual([0, 0])
})

/** Clients and primaries that turn rationing against others. */
import { expect, test } from 'vitest'
import { encode, encodeValue, tryDecode } from '../../codec/index.js'
import { entryCodec, requestCodec, requestStatement } from '../../wire/index.js'
import { codeOf, Counters, startCluster, times } from './support.js'
import { withBodiesOf } from './timed-threads.js'

/** A client with an open session, which signs requests of its own making. */
async function startWithRawClient(setup: Parameters<typeof startCluster>[1] = {}) {
  const cluster = startCluster(Counters, setup)
  const { world, call } = cluster
  await call.add('a')
  const keyring = world.keyringOf('client local')
  const primary = world.host('main-0')
  const [session] = primary.replica!.applier.machine!['parts'].sessions.byId.keys()
  const send = (first: number, done: { first: number; count: number }[], count: number, name: string) => {
    const calls = times(count, () => ({ name, model: 'all', args: encodeValue(['x']) }))
    const request = encode(requestCodec, { kind: 'calls', session, first, done, calls })
    const signature = keyring.sign(requestStatement(primary.replica!.epochs.committee, request))
    const entry = encode(entryCodec, { kind: 'request', key: keyring.publicKey, request, signature })
    world.clients[0].connection.send([primary.address], { kind: 'submit', entry })
  }
  return { ...cluster, send }
}

test('a client that withdraws what was put off cannot unseat a correct primary', async () => {
  const { send, simulation, reportOf, counted } = await startWithRawClient()
  // A request with no calls is never put off, and its `done` rules out the calls that were.
  const giveUp = (count: number) => send(count + 2, [{ first: 1, count }], 0, '')
  giveUp(80)
  await simulation.advance(100)
  for (let count = 100; count <= 1000; count += 100) {
    send(1, [], count, 'remove')
    giveUp(count)
    await simulation.advance(1000)
  }
  expect([counted('primary-unfair'), reportOf('main-1').view]).toEqual([0, 0])
})

test('a request that the machine discards is not ordered hundreds of times', async () => {
  const { send, call, simulation, reportOf } = await startWithRawClient({ prepare: withBodiesOf(() => 150) })
  for (let n = 0; n < 3; n++) await call.add('a')
  const before = reportOf('main-1').decided
  // `done` reaches past `first`, so `Sessions.take` drops the request.
  send(100, [{ first: 200, count: 1 }], 1024, 'add')
  await simulation.advance(30_000)
  expect(reportOf('main-1').decided - before).toBeLessThan(10)
})

test('a primary that starves one client is replaced, though it keeps the backups a batch behind', async () => {
  const cluster = startCluster(Counters, { prepare: withBodiesOf(() => 100), clients: { victim: [] } })
  const { clientOf, world, simulation, reportOf } = cluster
  const victim = clientOf('victim').with({ timeoutMs: 60_000 }).call
  await victim.add('ann')
  const key = world.keyringOf('client victim').publicKey
  world.host('main-0').replica!.rationing.prefaceOf = (_position, entries) => {
    const rations = entries.flatMap(({ bytes }, index) => {
      const entry = tryDecode(entryCodec, bytes)
      return entry?.kind === 'request' && entry.key === key
        ? { place: index + 1, calls: 0, refusesRest: false }
        : []
    })
    return encode(entryCodec, { kind: 'rations', drains: true, rations })
  }
  let isOver = false
  const others = times(4, async (n) => {
    const { call } = clientOf('local')
    await simulation.advance(30 * n)
    while (!isOver) await codeOf(call.add(`other ${n}`))
  })
  await simulation.advance(1000)
  const code = await codeOf(victim.add('ann'))
  isOver = true
  await Promise.all(others)
  expect([code, reportOf('main-1').view]).toEqual(['ok', 1])
})

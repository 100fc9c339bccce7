/** More calls than a group can run: who waits, who is refused, and what a primary can make of that. */
import { describe, expect, test } from 'vitest'
import { encode } from '../../codec/index.js'
import { entryCodec } from '../../wire/index.js'
import { codeOf, Counters, startCluster, times } from './support.js'
import { withBodiesOf } from './timed-threads.js'

const countOf = (codes: string[], code: string) => codes.filter((each) => each === code).length

/** Makes 500 calls a second for five seconds, whatever becomes of them. */
async function flood({ simulation }, call) {
  const outcomes: Promise<string>[] = []
  for (let step = 0; step < 100; step++) {
    outcomes.push(...times(25, () => codeOf(call.add('flood'))))
    await simulation.advance(50)
  }
  return outcomes
}

async function msFor({ simulation }, call: Promise<unknown>) {
  const startMs = simulation.elapsedMs
  await call
  return simulation.elapsedMs - startMs
}

const rationsOf = (count: number, refusesRest: boolean) =>
  encode(entryCodec, {
    kind: 'rations',
    drains: false,
    rations: times(count, (index) => ({ place: index + 1, calls: 0, refusesRest })),
  })

describe('with room for 100 calls a second', () => {
  const prepare = withBodiesOf(() => 10)

  test.each([2000, 30_000])(
    'five times as many, with a timeout of %i ms, hold up nobody else, and each runs or is told that it did not',
    async (timeoutMs) => {
      const cluster = startCluster(Counters, { prepare })
      const { client, clientOf, simulation, counted } = cluster
      const other = clientOf('local').call
      const flooding = flood(cluster, client.with({ timeoutMs }).call)
      await simulation.advance(3000)
      expect(await msFor(cluster, other.add('ann'))).toBeLessThan(600)
      const outcomes = Promise.all(await flooding)
      expect(await msFor(cluster, outcomes)).toBeLessThan(5000)
      expect(await msFor(cluster, client.call.add('ann'))).toBeLessThan(100)
      const codes = await outcomes
      expect(new Set(codes)).toEqual(new Set(['ok', 'overloaded']))
      expect(countOf(codes, 'ok')).toBeGreaterThan(450)
      expect(await other.get('flood')).toBe(countOf(codes, 'ok'))
      expect(counted('primary-suspected')).toBe(0)
    },
  )

  test('one burst completes in about the time that it takes to run, and lets others in', async () => {
    const cluster = startCluster(Counters, { prepare })
    const { call, clientOf, simulation, counted } = cluster
    const burst = msFor(cluster, Promise.all(times(1500, () => call.add('burst'))))
    await simulation.advance(200)
    expect(await msFor(cluster, clientOf('local').call.add('ann'))).toBeLessThan(600)
    expect(await burst).toBeLessThan(17_000)
    expect([await call.get('burst'), counted('primary-suspected')]).toEqual([1500, 0])
  })

  test('keys get equal shares, however many sessions each has', async () => {
    const cluster = startCluster(Counters, { prepare, clients: { many: [], one: [] } })
    const floodBy = async (name: string) => {
      const outcomes = await flood(cluster, cluster.clientOf(name).with({ timeoutMs: 2000 }).call)
      return countOf(await Promise.all(outcomes), 'ok')
    }
    const [one, ...many] = await Promise.all(['one', 'many', 'many', 'many', 'many'].map(floodBy))
    expect(one / many.reduce((a, b) => a + b)).toBeGreaterThan(0.5)
    expect(Math.min(...many)).toBeGreaterThan(30)
  })

  test('calls that their client has given up do not keep the group busy', async () => {
    const { client, call, simulation } = startCluster(Counters, { prepare })
    await call.add('ann')
    await Promise.all(times(3000, () => codeOf(client.with({ timeoutMs: 200 }).call.add('gone'))))
    await simulation.advance(30_000)
    expect(await call.get('gone')).toBeLessThan(120)
  })

  test('fast reads cannot fill the queue that writes wait in', async () => {
    const cluster = startCluster(Counters, { prepare })
    const reads = Promise.all(times(1500, () => cluster.call.get('ann')))
    await cluster.simulation.advance(400)
    expect(await msFor(cluster, cluster.clientOf('local').call.add('bob'))).toBeLessThan(1500)
    expect(new Set(await reads)).toEqual(new Set([0]))
  })

  test('at level 1 nothing is put off or refused, whatever the primary orders', async () => {
    const { call, world, counted } = startCluster(Counters, { prepare, level: 1 })
    await Promise.all(times(300, () => call.add('ann')))
    world.host('main-0').replica.epochs.consensus['host'].prefaceOf = () => rationsOf(1, true)
    expect([await call.add('ann'), counted('calls-put-off'), counted('calls-refused')]).toEqual([301, 0, 0])
  })
})

test('a burst of cheap calls runs in order, and none is refused', async () => {
  const { call, counted } = startCluster(Counters)
  expect(await Promise.all(times(20_000, () => call.add('ann')))).toEqual(times(20_000, (n) => n + 1))
  expect(counted('calls-refused')).toBe(0)
})

test('a command that was cheap and turns costly gets one request in before that is known', async () => {
  let costMs = 0
  const cluster = startCluster(Counters, { prepare: withBodiesOf(() => costMs) })
  await cluster.call.add('ann')
  costMs = 2
  const burst = Promise.all(
    times(8000, () => codeOf(cluster.client.with({ timeoutMs: 3000 }).call.add('bob'))),
  )
  await cluster.simulation.advance(100)
  expect(await msFor(cluster, cluster.clientOf('local').call.add('ann'))).toBeLessThan(2500)
  await burst
})

test('a primary that is three times as slow as its backups is not unseated by a flood', async () => {
  const cluster = startCluster(Counters, { prepare: withBodiesOf(({ id }) => (id === 'main-0' ? 30 : 10)) })
  for (let round = 0; round < 4; round++) await flood(cluster, cluster.client.with({ timeoutMs: 2000 }).call)
  expect(cluster.counted('calls-refused')).toBeGreaterThan(0)
  expect(cluster.counted('primary-suspected')).toBe(0)
})

test.each([
  ['refuses', true],
  ['puts off', false],
])('a primary that %s one client while it serves another is replaced', async (_, refusesRest) => {
  const { call, clientOf, world, simulation, reportOf } = startCluster(Counters, { clients: { victim: [] } })
  const victim = clientOf('victim').call
  await victim.add('ann')
  const key = Buffer.from(world.keyringOf('client victim').publicKey, 'hex')
  world.host('main-0').replica.rationing.prefaceOf = (_position, entries) =>
    entries.some(({ bytes }) => Buffer.from(bytes).includes(key))
      ? rationsOf(entries.length, refusesRest)
      : undefined
  const outcomes = []
  const calling = (async () => {
    while (outcomes.at(-1) !== 'ok' && outcomes.length < 5) outcomes.push(await codeOf(victim.add('ann')))
  })()
  for (let step = 0; step < 100; step++) await Promise.all([codeOf(call.add('bob')), simulation.advance(100)])
  await calling
  expect([outcomes.at(-1), reportOf('main-1').view, await victim.get('ann')]).toEqual(['ok', 1, 2])
})

test('a backup cannot have calls refused by forwarding rations of its own', async () => {
  const { call, world, counted } = startCluster(Counters)
  await call.add('ann')
  const { consensus } = world.host('main-0').replica.epochs
  const submit = consensus.submit.bind(consensus)
  consensus.submit = (submission) => {
    consensus.receive(1, { kind: 'forward', entries: [rationsOf(4, true)] })
    submit(submission)
  }
  expect([await call.add('ann'), counted('calls-refused')]).toEqual([2, 0])
})

import { describe, expect, test } from 'vitest'
import { codeOf, Counters, HUB, startCluster, times } from '../replica/support.js'

/** Keys from t lie two levels below the root. */
const DEEP = {
  hub: { auxiliary: true, children: { east: {}, west: { from: 'm', children: { far: { from: 't' } } } } },
}

test('a refusal or an exception across partitions changes nothing, and frees the keys', async () => {
  const { call } = startCluster(Counters, { tree: HUB })
  await call.add('ann', 20)
  expect(await codeOf(call.move('ann', 'zoe', 21))).toBe('too-few')
  expect(await codeOf(call.move('ann', 'zoe', 13))).toBe('application-error')
  await call.move('ann', 'zoe', 1)
  expect([await call.get('ann'), await call.get('zoe')]).toEqual([19, 1])
})

test('transfers in opposite directions neither deadlock nor abort', async () => {
  const { call } = startCluster(Counters, { tree: DEEP })
  const keys = ['ann', 'pat', 'zoe']
  for (const key of keys) await call.add(key, 100)
  const outcomes = await Promise.all(
    times(30, (n) => codeOf(call.move(keys[n % 3], keys[((n % 3) + 1 + (n % 2)) % 3], 1))),
  )
  expect(new Set(outcomes)).toEqual(new Set(['ok']))
  expect(await call.total()).toBe(300)
})

test('declared data over the limit gets a clear refusal', async () => {
  const { call } = startCluster(Counters, { tree: HUB })
  for (const key of ['a', 'b', 'y', 'z']) await call.fill(key, 600_000)
  await expect(call.blobLength()).rejects.toMatchObject({
    code: 'too-large',
    message: expect.stringContaining('2097152 bytes'),
  })
  expect(await call.add('a')).toBe(1)
})

test('conflicting multicasts pipeline', async () => {
  const { call, simulation } = startCluster(Counters, { tree: HUB, delayOf: () => 5 })
  const timed = async (calls: () => Promise<unknown>[]) => {
    const startMs = simulation.elapsedMs
    await Promise.all(calls())
    return simulation.elapsedMs - startMs
  }
  await call.addEach(['ann', 'zoe'])
  const one = await timed(() => [call.addEach(['ann', 'zoe'])])
  expect(await timed(() => times(50, () => call.addEach(['ann', 'zoe'])))).toBeLessThan(2 * one)
  expect(await call.total()).toBe(104)
})

describe('while a partition two levels down is dead', () => {
  async function withFarDown(tuning = {}) {
    const cluster = startCluster(Counters, { tree: DEEP, tuning })
    for (const key of ['ann', 'pat', 'zoe']) await cluster.call.add(key, 100)
    await cluster.call.move('ann', 'pat', 0)
    await cluster.simulation.advance(200)
    return cluster
  }

  test('commands that avoid it run as fast as before, even beside one that is stuck', async () => {
    const { call, simulation } = await withFarDown()
    const timed = async () => {
      const startMs = simulation.elapsedMs
      for (let n = 0; n < 20; n++)
        await Promise.all([call.add('bob'), call.add('quy'), call.move('ann', 'pat', 1)])
      return simulation.elapsedMs - startMs
    }
    const before = await timed()
    simulation.crash('far')
    const stuck = call.addEach(['cat', 'zoe'])
    expect(await timed()).toBeLessThan(1.2 * before)
    simulation.restart('far')
    await stuck
    expect([await call.get('cat'), await call.get('zoe')]).toEqual([1, 101])
  })

  test('a total() is given up, and the writes behind it go on', async () => {
    const { call, simulation } = await withFarDown({ readTimeoutMs: 500 })
    simulation.crash('far')
    const total = codeOf(call.total())
    await simulation.advance(50)
    const startMs = simulation.elapsedMs
    expect(await call.add('ann')).toBe(101)
    expect(simulation.elapsedMs - startMs).toBeLessThan(700)
    expect(await total).toBe('partition-unavailable')
  })

  test('commands for it queue up to a limit, and every accepted one completes when it returns', async () => {
    const { call, simulation } = await withFarDown({ maxUnsettled: 8 })
    simulation.crash('far')
    const calls = times(20, (n) => codeOf(call.addEach([`cat${n}`, `zoe${n}`])))
    expect(await Promise.all(calls.slice(8))).toEqual(times(12, () => 'overloaded'))
    await call.move('ann', 'pat', 1)
    simulation.restart('far')
    expect(await Promise.all(calls.slice(0, 8))).toEqual(times(8, () => 'ok'))
    expect(await call.total()).toBe(300 + 2 * 8)
  })

  test('its queue does not close the live partitions that the same commands go to', async () => {
    const others = { b: { from: 'b' }, c: { from: 'c' }, d: { from: 'd' } }
    const { east, west } = DEEP.hub.children
    const tree = { hub: { auxiliary: true, children: { east, ...others, west } } }
    const { call, simulation } = startCluster(Counters, { tree, tuning: { maxUnsettled: 1 } })
    await call.addEach(['ann', 'pat'])
    simulation.crash('far')
    const routes = times(8, (n) => ['a', 'p', 'z', ...['b', 'c', 'd'].filter((_, bit) => n & (1 << bit))])
    const stuck = routes.map((keys, n) => codeOf(call.addEach(keys.map((key) => key + n))))
    await simulation.advance(200)
    expect(await codeOf(call.addEach(['ann', 'pat']))).toBe('ok')
    simulation.restart('far')
    expect(await Promise.all(stuck)).toEqual(times(8, () => 'ok'))
  })
})

test('a client that vanishes at any moment leaves all of its command or none, and no key held (failure 12)', async () => {
  const { call, simulation, world, clientOf } = startCluster(Counters, { tree: HUB })
  await call.add('ann', 100)
  const seen = new Set()
  for (let afterMs = 0; afterMs < 12; afterMs += 1) {
    const before = await call.get('zoe')
    void clientOf('local')
      .with({ timeoutMs: Infinity })
      .call.move('ann', 'zoe', 1)
      .catch(() => {})
    const host = world.clients.pop()!
    await simulation.advance(afterMs)
    host.vanish()
    await simulation.advance(100)
    await call.move('ann', 'zoe', 0)
    seen.add((await call.get('zoe')) - before)
    expect(await call.total()).toBe(100)
  }
  expect(seen).toEqual(new Set([0, 1]))
})

import { describe, expect, test } from 'vitest'
import { type Batch, LOOKAHEAD_BATCHES } from '../../bft/index.js'
import { LogClock } from '../../machine/clock.js'
import { MapState } from '../partitions/harness.js'
import { codeOf, settingsOf, TWO_GROUPS } from './support.js'
import { startTroubled } from './troubled.js'

const YEAR_MS = 365 * 86_400_000

function startWithClocks(setup: Parameters<typeof startTroubled>[0] = {}) {
  const cluster = startTroubled({ tree: TWO_GROUPS, ...setup })
  const { world, simulation } = cluster
  const setClocks = (skewMs: number) => world.hosts.forEach((host) => (host.clockSkewMs = skewMs))
  const call = () => simulation.client().call
  return {
    ...cluster,
    /** The date is wrong for as long as it takes both groups to order this many calls. */
    async blip(skewMs: number, calls = 1) {
      setClocks(skewMs)
      const during = call()
      for (let n = 0; n < calls; n++) await during.addEach(['b', 'y'])
      setClocks(0)
      // A proposal that was on its way is refused, and costs a change of view.
      await simulation.advance(1500)
    },
    /** By how much the `now` of a command is ahead. */
    aheadMs: async () => (await call().time()) - (world.epochMs + simulation.elapsedMs),
    async expectTimersToWork(key: string) {
      await call().later(key, 2000)
      await simulation.advance(1500)
      expect(await call().get(key)).toBe(0)
      await simulation.advance(1000)
      expect(await call().get(key)).toBe(1)
    },
  }
}

describe('after the date was a year ahead for a moment', () => {
  test('timers, read timeouts and sessions work at once, also after a restart', async () => {
    const { blip, simulation, expectTimersToWork, reportOf, call } = startWithClocks({
      tuning: { sessionTimeoutMs: 60_000 },
    })
    await blip(YEAR_MS)
    await expectTimersToWork('a')
    simulation.crash('west')
    const startMs = simulation.elapsedMs
    expect(await codeOf(call.total())).toBe('partition-unavailable')
    expect(simulation.elapsedMs - startMs).toBeLessThan(7000)
    simulation.crash('east')
    for (const group of ['east', 'west']) simulation.restart(group)
    await expectTimersToWork('z')
    expect(reportOf('east-0').sessions).toBeGreaterThan(1)
    await simulation.advance(61_000)
    await simulation.client().call.add('a')
    expect(reportOf('east-0').sessions).toBe(1)
  })

  test('replicas say so, and the administrators can bring `now` back without disturbing a timer', async () => {
    const { blip, aheadMs, reportOf, change, call, simulation, expectTimersToWork } = startWithClocks()
    expect(reportOf('east-0').clockAheadMs).toBe(0)
    await blip(YEAR_MS)
    expect(Math.abs((await aheadMs()) - YEAR_MS)).toBeLessThan(2000)
    expect(Math.abs(reportOf('west-0').clockAheadMs - YEAR_MS)).toBeLessThan(2000)
    await call.later('pending', 10_000)
    for (const group of ['east', 'west'])
      expect(await change(group, { kind: 'clock', serial: 1 })).toBe('applied')
    await simulation.advance(10)
    expect([Math.abs(await aheadMs()) < 100, reportOf('west-0').clockAheadMs]).toEqual([true, 0])
    await expectTimersToWork('a')
    expect(await call.get('pending')).toBe(0)
    await simulation.advance(8000)
    expect(await call.get('pending')).toBe(1)

    await blip(2 * YEAR_MS)
    expect(await change('east', { kind: 'clock', serial: 1 })).toBe('already applied')
    expect(await aheadMs()).toBeGreaterThan(YEAR_MS)
  })

  test('a session that was open before goes on, and expires in its time', async () => {
    const { blip, call, reportOf } = startWithClocks()
    await call.add('a')
    await blip(YEAR_MS)
    expect([reportOf('east-0').sessions, await codeOf(call.add('a'))]).toEqual([2, 'ok'])
    for (let leap = 0; leap < 4; leap++) await blip((2 + leap) * YEAR_MS)
    expect(reportOf('east-0').sessions).toBe(4)
  })

  test('a read that is open when `now` goes back is not left to wait for a year', async () => {
    const { blip, call, change, simulation } = startWithClocks()
    await blip(YEAR_MS)
    simulation.crash('west')
    const read = codeOf(call.total())
    await simulation.advance(500)
    await change('east', { kind: 'clock', serial: 1 })
    expect(await read).toBe('partition-unavailable')
  })

  test('at level 1 the clock stands still as it always has, until the raise', async () => {
    const cluster = startWithClocks({ level: 1 })
    const { blip, call, simulation, change, reportOf } = cluster
    await blip(YEAR_MS)
    await call.later('a', 500)
    await simulation.advance(5000)
    expect([await call.get('a'), reportOf('east-0').clockAheadMs > 0]).toEqual([0, true])
    await change('east', settingsOf(cluster, 1))
    await simulation.advance(2000)
    expect(await call.get('a')).toBe(1)
  })
})

test('a date that was a year behind for a while fires no timer early, and leaves `now` right', async () => {
  const { blip, call, aheadMs, expectTimersToWork } = startWithClocks()
  await call.later('pending', 3_600_000)
  await blip(-YEAR_MS, 50)
  await expectTimersToWork('a')
  expect([await call.get('pending'), Math.abs(await aheadMs()) < 100]).toEqual([0, true])
})

test('old batches that a faulty primary has held back do not move the clock', () => {
  const batch = { steady: 0, now: 0 }
  const clock = new LogClock(batch as never, new MapState() as never, () => true)
  const advance = (time: Batch['time'], batches: number) => {
    for (let n = 0; n < batches; n++) clock.advance(time)
    return batch.now
  }
  advance(YEAR_MS, 1)
  for (const later of [1, 2]) {
    advance(1000, LOOKAHEAD_BATCHES)
    expect([advance(YEAR_MS + later, 1), clock.steadyAt(0)]).toEqual([YEAR_MS + later, 0])
  }
  advance(1000, LOOKAHEAD_BATCHES + 1)
  expect(advance(1500, 1)).toBe(YEAR_MS + 502)
})

import { expect, test } from 'vitest'
import { TICK_MS } from '../../base/index.js'
import { decodeMessage } from '../../wire/index.js'
import { Counters, startCluster, times, withSlowThread } from './support.js'

test('while threads have a long queue, answers leave together, once a tick', async () => {
  const { call, world } = startCluster(Counters, { prepare: withSlowThread })
  const host = world.host('main-1')
  const sentMs: number[] = []
  world.network.block((from, _to, bytes) => {
    if (from === host && host.replica!.applier.isBusy && decodeMessage(bytes).kind === 'answers')
      sentMs.push(world.timeline.nowMs)
    return false
  })
  const counts = await Promise.all(times(400, () => call.add('ann')))
  expect(counts).toEqual(times(400, (n) => n + 1))
  const gapsMs = sentMs.slice(1).map((ms, place) => ms - sentMs[place])
  expect(gapsMs.length).toBeGreaterThan(3)
  for (const gapMs of gapsMs) expect(gapMs / TICK_MS).toBeCloseTo(1, 0)
})

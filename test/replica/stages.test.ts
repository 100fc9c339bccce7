import { expect, test } from 'vitest'
import { nextStage } from '../../replica/apply/stages.js'
import { Counters, startCluster, times, withSlowThread } from './support.js'

test('an applier gets back to applying only through a new machine', () => {
  const path = ['applying', 'draining', 'damaged', 'fetching', 'fetching', 'starting', 'applying'] as const
  expect(path.reduce(nextStage, 'starting')).toBe('applying')
  for (const stage of ['damaged', 'fetching'] as const) {
    expect(() => nextStage(stage, 'applying')).toThrow(`does not go from ${stage} to applying`)
    expect(() => nextStage(stage, 'draining')).toThrow('broke an invariant')
  }
})

test('the machine refuses a gap in the log, and to be saved while threads still run', async () => {
  const { call, world } = startCluster(Counters, { prepare: withSlowThread })
  const machine = world.host('main-1').replica!.applier['running']!
  const counts = Promise.all(times(50, () => call.add('ann')))
  expect(world.timeline.runUntil(() => machine.pendingJobs > 0, 5000)).toBe(true)
  expect(() => machine.save()).toThrow('saved only when drained')
  expect(() => machine.onDrained()).toThrow('only with the machine drained')
  const skipping = { position: machine.position + 2, digest: new Uint8Array(32), time: 0, entries: [] }
  expect(() => machine.apply(skipping)).toThrow('with no gap')
  expect(await counts).toEqual(times(50, (n) => n + 1))
})

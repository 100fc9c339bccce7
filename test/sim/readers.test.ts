import { expect, onTestFinished, test } from 'vitest'
import { FEED_LIMITS } from '../../machine/feed.js'
import { addCounters, runSeed } from '../../sim/campaign/index.js'
import type { RunOptions } from '../../sim/campaign/run.js'

/** Runs the first seeds, all of which must pass, and adds up their counters. */
function campaign(seeds: number, options: RunOptions): Record<string, number> {
  const totals: Record<string, number> = {}
  for (let seed = 1; seed <= seeds; seed++) {
    const { failure, counters } = runSeed(seed, options)
    expect(failure, `seed ${seed}: ${failure?.message}`).toBeUndefined()
    addCounters(totals, counters)
  }
  return totals
}

test('observers hold what their group holds, through lies and faults', () => {
  const totals = campaign(16, { readers: ['observer'], levels: 1 })
  expect(totals['observer-checked']).toBeGreaterThanOrEqual(16)
  expect(totals['lied-in-log']).toBeGreaterThan(0)
})

test('a watcher sees every write once and in order, also from a cursor', () => {
  const totals = campaign(12, { readers: ['feed'], levels: 2 })
  expect(totals['feed-checked']).toBe(12)
  expect(totals['feed-resumed']).toBeGreaterThan(0)
})

test('a watcher whose place is gone is told so, and starts over', () => {
  const { changes } = FEED_LIMITS
  onTestFinished(() => void Object.assign(FEED_LIMITS, { changes }))
  Object.assign(FEED_LIMITS, { changes: 4 })
  expect(campaign(8, { readers: ['feed'], levels: 1 })['feed-expired']).toBeGreaterThan(0)
})

test('a backup is a consistent cut, and a cluster restored from it serves it', () => {
  expect(campaign(20, { readers: ['backup'], levels: 2 })['backup-restored']).toBeGreaterThan(10)
})

test('a run with every reader is the same each time', () => {
  const options: RunOptions = { readers: ['observer', 'feed', 'backup'], levels: 2 }
  expect(runSeed(3, options)).toEqual(runSeed(3, options))
})

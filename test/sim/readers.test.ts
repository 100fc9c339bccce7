import { expect, onTestFinished, test } from 'vitest'
import { FEED_LIMITS } from '../../machine/feed.js'
import { addCounters, runSeed } from '../../sim/campaign/index.js'
import type { RunOptions } from '../../sim/campaign/run.js'

const CHUNK = 6

/** Runs a chunk of seeds, all of which must pass, and adds up their counters. */
function campaign(first: number, options: RunOptions): Record<string, number> {
  const totals: Record<string, number> = {}
  for (let seed = first; seed < first + CHUNK; seed++) {
    const { failure, counters } = runSeed(seed, options)
    expect(failure, `seed ${seed}: ${failure?.message}`).toBeUndefined()
    addCounters(totals, counters)
  }
  return totals
}

const firstsOf = (seeds: number) => Array.from({ length: seeds / CHUNK }, (_, chunk) => 1 + chunk * CHUNK)

test.each(firstsOf(24))('observers hold what their group holds, in seeds from %i', (first) => {
  const totals = campaign(first, { readers: ['observer'], levels: 1 })
  expect(totals['observer-checked']).toBeGreaterThanOrEqual(CHUNK)
})

test.each(firstsOf(12))('a watcher sees every write once and in order, in seeds from %i', (first) => {
  expect(campaign(first, { readers: ['feed'], levels: 2 })['feed-checked']).toBe(CHUNK)
})

test('a watcher whose place is gone is told so, and starts over', () => {
  const { changes } = FEED_LIMITS
  onTestFinished(() => void Object.assign(FEED_LIMITS, { changes }))
  Object.assign(FEED_LIMITS, { changes: 4 })
  expect(campaign(1, { readers: ['feed'], levels: 1 })['feed-expired']).toBeGreaterThan(0)
})

test.each(firstsOf(18))('a backup among many writers is a consistent cut, in seeds from %i', (first) => {
  const totals = campaign(first, { readers: ['backup'], levels: 2, faults: 'links' })
  expect(totals['backup-restored']).toBeGreaterThan(0)
})

test.each(firstsOf(42))('a restored cluster goes on from its backup, in seeds from %i', (first) => {
  expect(campaign(first, { readers: ['backup'], levels: 1 })['backup-restored']).toBeGreaterThan(0)
})

test('a run with every reader is the same each time', () => {
  const options: RunOptions = { readers: ['observer', 'feed', 'backup'], levels: 2 }
  expect(runSeed(3, options)).toEqual(runSeed(3, options))
})

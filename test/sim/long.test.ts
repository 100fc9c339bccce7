import { expect, test } from 'vitest'
import { addCounters, COVERAGE, pathsNotReached, runSeed } from '../../sim/campaign/index.js'
import { bytesHeldBy } from '../../sim/campaign/memory.js'

const totals: Record<string, number> = {}

// Between them, these small ones draw every role and reach every limit.
test.each([21, 39, 42, 44, 89])('long seed %i keeps every promise', (seed) => {
  const { failure, counters } = runSeed(seed, { long: true })
  expect(failure, `byzgrove sim --long --seed ${seed}`).toBeUndefined()
  addCounters(totals, counters)
})

test('those seeds reach every limit', () => {
  expect(pathsNotReached(totals, COVERAGE.long)).toEqual([])
})

test('memory is counted through maps, sets, arrays and cycles, and each object once', () => {
  const body = new Uint8Array(1_000_000)
  const holder = { bodies: new Map([['a', [body, body]]]), texts: new Set(['.'.repeat(500_000)]), self: {} }
  holder.self = holder
  expect(bytesHeldBy(holder)).toBeGreaterThan(1_500_000)
  expect(bytesHeldBy(holder)).toBeLessThan(1_501_000)
})

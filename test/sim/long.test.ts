import { expect, test } from 'vitest'
import { addCounters, COVERAGE, pathsNotReached, runSeed } from '../../sim/campaign/index.js'
import { bytesHeldBy } from '../../sim/campaign/memory.js'
import type { RoleName } from '../../sim/roles/index.js'

const totals: Record<string, number> = {}

test.each<[RoleName, number]>([
  ['gatekeeper', 1],
  ['stuffer', 2],
  ['flooder', 3],
  ['dawdler', 4],
  ['opening-replayer', 5],
])('a long seed with a %s in each group keeps every promise', (role, seed) => {
  const { failure, counters } = runSeed(seed, { long: true, roles: [role], levels: 2 })
  expect(failure).toBeUndefined()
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

import { expect, test } from 'vitest'
import { addCounters, runSeed } from '../../sim/campaign/index.js'

const totals: Record<string, number> = {}

// Slow links and view changes make the most calls overlap. The other faults are in `campaign.test.ts`.
test.each([1, 2, 3, 4, 5, 6, 7, 8])('seeds with the data model keep every promise: %i', (seed) => {
  const { failure, counters } = runSeed(seed, { shelves: true, faults: 'links', levels: 2 })
  expect(failure).toBeUndefined()
  addCounters(totals, counters)
})

test('those seeds discover keys, fetch rows, clash, repeat calls and read snapshots', () => {
  const paths = [
    'keys-discovered',
    'rows-fetched',
    'shelf-not-unique',
    'call-repeated',
    'snapshot-read',
    'snapshot-paged',
  ]
  expect(paths.filter((path) => !totals[path])).toEqual([])
})

test('a replica that strays may send its own value to a wide try', () => {
  const { failure, counters } = runSeed(56, { shelves: true, levels: 2 })
  expect(failure).toBeUndefined()
  expect(counters['stray-ok']).toBe(1)
})

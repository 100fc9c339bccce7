import { expect, test } from 'vitest'
import { addCounters, pathsNotReached, runSeed } from '../../sim/campaign/index.js'

const SEEDS = 120
const CHUNK = 20
const totals: Record<string, number> = {}

test.each(Array.from({ length: SEEDS / CHUNK }, (_, chunk) => 1 + chunk * CHUNK))(
  `${CHUNK} seeds from %i keep every promise`,
  (first) => {
    for (let seed = first; seed < first + CHUNK; seed++) {
      const { failure, counters } = runSeed(seed)
      expect(failure, `byzgrove sim --seed ${seed}`).toBeUndefined()
      addCounters(totals, counters)
    }
  },
)

// Add any seed that fails to this list, with the fault it found.
test.each([
  [1, 'a dispute was sent as a prepare'],
  [11, 'a flipped bit in the first record stopped a replica'],
  [46, 'a flipped bit in the first record stopped a replica'],
  [35, 'a dispute was sent as a prepare'],
  [3552, 'a replica that recovered within a tick of its first checkpoint never fetched the state'],
  [9603, 'a censor kept an idle group from the checkpoint that would repair a replica'],
  [2206, 'the wish of a repaired replica joined that of the next faulty one'],
])('seed %i passes, and once showed that %s', (seed) => {
  expect(runSeed(seed).failure).toBeUndefined()
})

test('those seeds reach every rare path', () => {
  expect(pathsNotReached(totals)).toEqual([])
})

test('a seed gives the same trace each time, and another seed another', () => {
  expect(runSeed(7)).toEqual(runSeed(7))
  expect(runSeed(8).trace).not.toBe(runSeed(7).trace)
})

import fc from 'fast-check'
import { expect, test } from 'vitest'
import { lastKeyUnder } from '../../state/index.js'

const key = fc.string({ unit: fc.constantFrom('\0', '\x01', 'a', 'b', '\x80', '\xff'), maxLength: 5 })

test('the last key under a prefix is found, whatever lies around it', () => {
  fc.assert(
    fc.property(fc.uniqueArray(key, { maxLength: 30 }), (keys) => {
      const sorted = keys.toSorted()
      const state = {
        get: () => undefined,
        scan: (from, to) =>
          sorted.filter((each) => each >= from && each < to).map((each) => [each, new Uint8Array()] as const),
      }
      expect(lastKeyUnder(state, 'a', 'b')).toBe(sorted.findLast((each) => each.startsWith('a')))
    }),
    { numRuns: 1000 },
  )
})

test('no deleted key is stepped over twice, however long the last key is', () => {
  const last = `am${'a'.repeat(1000)}`
  const deleted = Array.from({ length: 100 }, (_, n) => [`ag${n}`, `at${n}`]).flat()
  const all = ['aa', last, ...deleted].sort()
  let steps = 0
  const state = {
    get: () => undefined,
    *scan(from, to) {
      for (const each of all.filter((each) => each >= from && each < to)) {
        if (deleted.includes(each)) steps++
        else yield [each, new Uint8Array()] as const
      }
    },
  }
  expect(lastKeyUnder(state, 'a', 'b')).toBe(last)
  expect(steps).toBeLessThanOrEqual(deleted.length)
})

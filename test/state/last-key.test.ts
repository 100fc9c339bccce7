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

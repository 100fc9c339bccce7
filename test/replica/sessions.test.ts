import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Session } from '../../machine/sessions/session.js'
import { times } from './support.js'

test('each call number is seen once, in whatever order and overlap requests come', () => {
  const runs = fc.array(fc.record({ first: fc.nat(40), count: fc.integer({ min: 1, max: 8 }) }), {
    maxLength: 30,
  })
  fc.assert(
    fc.property(runs, (all) => {
      const session = new Session(1, '', '', 1)
      const seen = new Set<number>()
      for (const run of all) {
        const fresh = times(run.count, (n) => run.first + n).filter((number) => !seen.has(number))
        expect(session.lacks(run.first, run.count)).toBe(fresh.length > 0)
        expect(session.lacking(run).flatMap(({ first, count }) => times(count, (n) => first + n))).toEqual(
          fresh,
        )
        expect(session.see(run).flatMap(({ first, count }) => times(count, (n) => first + n))).toEqual(fresh)
        for (const number of fresh) seen.add(number)
      }
    }),
    { numRuns: 500 },
  )
})

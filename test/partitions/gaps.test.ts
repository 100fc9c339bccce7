import fc from 'fast-check'
import { expect, test } from 'vitest'
import { decodeValue, encodeValue } from '../../codec/index.js'
import { runBody } from '../../partitions/execution/run-body.js'
import { DeclaredView } from '../../partitions/execution/declared.js'
import {
  application,
  collectDeclared,
  command,
  encodeKey,
  loadsAfter,
  range,
  table,
} from '../../partitions/index.js'
import { host, MapState, ONE } from './harness.js'

@application({ name: 'gaps', version: 1 })
class Gaps {
  cells = table<number>('cells')

  @command({ writes: () => [range()] })
  play(steps) {
    return steps.map(([what, key, other, options]) => {
      if (what === 'get') return this.cells.get(key)
      if (what === 'set') return this.cells.set(key, -1)
      if (what === 'delete') return this.cells.delete(key)
      return [...this.cells.entries(range(key, other), options)]
    })
  }
}

const key = fc.nat(40)
const options = fc.record({ reverse: fc.boolean(), limit: fc.nat(4), after: key }, { requiredKeys: [] })
const step = fc.tuple(fc.constantFrom('get', 'set', 'delete', 'scan', 'scan'), key, key, options)

test('a body that fetches what it lacks from two partitions ends as it does on the whole state', () => {
  let fetches = 0
  fc.assert(
    fc.property(
      fc.uniqueArray(fc.tuple(key, fc.nat(1)), { selector: ([each]) => each }),
      fc.array(step, { maxLength: 6 }),
      (rows, steps) => {
        const { application, invocation, state } = host(Gaps)
        const parts = [new MapState(), new MapState()]
        for (const [each, part] of rows)
          for (const holder of [state, parts[part]])
            holder.set(`cells\0${encodeKey(each)}`, encodeValue(each))
        const program = { applications: new Map([[1, application]]), partitioner: ONE }
        const made = invocation('play', steps)
        const shown = (outcome) => [decodeValue(outcome.result), [...outcome.writes]]
        for (const loads = []; ; fetches++) {
          const collection = { limitBytes: 1e6, onDemand: { smallBytes: 0, loads } }
          const entries = parts.flatMap((part) => collectDeclared(application, part, made.claims, collection))
          const outcome = runBody(program, made, new DeclaredView(entries), true)
          if (outcome.ok)
            return void expect(shown(outcome)).toEqual(shown(runBody(program, made, state, false)))
          expect(loads.push(...loadsAfter(outcome.failure))).toBeLessThan(40)
        }
      },
    ),
    { numRuns: 2000, seed: 1 },
  )
  expect(fetches).toBeGreaterThan(1000)
})

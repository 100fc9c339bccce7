import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { checkLinearizability, History } from '../../sim/linearizability/index.js'

const register = {
  initial: () => 0,
  step: (state, input) => (input === 'read' ? { state, output: state } : { state: input, output: 'ok' }),
  describe: (input) => (input === 'read' ? 'read' : `write ${input}`),
}
const write = (value, start, end) => ({ client: 'w', input: value, start, ...(end && { end, output: 'ok' }) })
const read = (output, start, end) => ({ client: 'r', input: 'read', start, end, output })
const verdictOf = (operations, model = register) => checkLinearizability(model, operations).verdict

describe('verdicts', () => {
  test('an empty history is linearizable', () => {
    expect(verdictOf([])).toBe('linearizable')
  })

  test('a read may see a write it overlaps, and must see one that precedes it', () => {
    expect(verdictOf([write(1, 1, 4), read(0, 2, 3)])).toBe('linearizable')
    expect(verdictOf([write(1, 1, 4), read(1, 2, 3)])).toBe('linearizable')
    expect(verdictOf([write(1, 1, 2), read(0, 2, 3)])).toBe('linearizable')
    expect(verdictOf([write(1, 1, 2), read(0, 3, 4)])).toBe('not-linearizable')
  })

  test('a call of unknown outcome happens late or never, but not early and not twice', () => {
    expect(verdictOf([write(1, 1), read(0, 2, 3)])).toBe('linearizable')
    expect(verdictOf([write(1, 1), read(0, 2, 3), read(1, 4, 5)])).toBe('linearizable')
    expect(verdictOf([read(1, 1, 2), write(1, 3)])).toBe('not-linearizable')
    const twice = [write(1, 1), read(1, 2, 3), write(2, 4, 5), read(1, 6, 7)]
    expect(verdictOf(twice)).toBe('not-linearizable')
    expect(verdictOf([...twice, write(1, 1)])).toBe('linearizable')
  })

  test('a write of the value already there can still be needed later', () => {
    expect(verdictOf([write(0, 1, 10), write(5, 2, 3), read(0, 11, 12)])).toBe('linearizable')
  })

  test('the counterexample gives the order, the state, and what was returned and expected', () => {
    const { explanation } = checkLinearizability(register, [write(1, 1), read(1, 2, 3), read(0, 4, 5)])
    expect(explanation.split('\n')).toEqual([
      'No order of the 3 operations explains their results.',
      'The longest order found places 2, ending with:',
      '  client w, from 1, outcome unknown: write 1',
      '  client r, 2 to 3: read',
      'The state there: 1',
      'These could not come next:',
      '  client r, 4 to 5: read',
      '    returned 0',
      '    expected 1',
    ])
  })

  const hard = [...Array.from({ length: 20 }, (_, index) => write(index, 1, 2)), read(-1, 3, 4)]

  test('running out of steps is undecided, never a pass', () => {
    const { verdict, explanation, steps } = checkLinearizability(register, hard, { maxSteps: 1000 })
    expect(verdict).toBe('undecided')
    expect(explanation).toContain('maxSteps')
    expect(steps).toBeLessThan(1100)
  })

  test('an undecided part does not hide a wrong one', () => {
    const model = { ...register, partition: (all) => [all.slice(0, -1), all.slice(-1)] }
    const { verdict } = checkLinearizability(model, [...hard, read(7, 5, 6)], { maxSteps: 1000 })
    expect(verdict).toBe('not-linearizable')
  })

  test('a long sequential history does not exhaust the stack', () => {
    const operations = Array.from({ length: 30_000 }, (_, index) => write(index, 2 * index, 2 * index + 1))
    expect(verdictOf(operations)).toBe('linearizable')
  })
})

describe('models', () => {
  const returning = (output) => ({ initial: () => 0, step: (state) => ({ state, output }) })

  test.each([
    [{ a: 1, b: [2n] }, { b: [2n], a: 1 }, 'linearizable'],
    [new Set([1, 2]), new Set([2, 1]), 'linearizable'],
    [Uint8Array.of(1), Buffer.of(1), 'linearizable'],
    [new Map([['a', 1]]), new Map([['a', 2]]), 'not-linearizable'],
    [['a,b'], ['a', 'b'], 'not-linearizable'],
    [[undefined], [null], 'not-linearizable'],
    [new Date(1), new Date(2), 'not-linearizable'],
    [1, '1', 'not-linearizable'],
  ])('outputs %o and %o are compared by value', (expected, actual, verdict) => {
    expect(verdictOf([read(actual, 1, 2)], returning(expected))).toBe(verdict)
  })

  test('`matches` gets the expected output, the actual one and the input', () => {
    const matches = (expected, actual, input) => expected === 5 && actual === 6 && input === 'read'
    expect(verdictOf([read(6, 1, 2)], { ...returning(5), matches })).toBe('linearizable')
    expect(verdictOf([read(5, 1, 2)], { ...returning(5), matches })).toBe('not-linearizable')
  })

  test('a state that is not plain data needs a fingerprint', () => {
    class Box {}
    const model = { ...returning(0), initial: () => new Box() }
    expect(() => verdictOf([read(0, 1, 2)], model)).toThrow(/instance of Box.*fingerprint/)
    expect(verdictOf([read(0, 1, 2)], { ...model, fingerprint: () => '' })).toBe('linearizable')
  })

  test('a step that changes its argument is refused', () => {
    const model = { initial: () => [], step: (state) => ({ state, output: state.push(1) }) }
    expect(() => verdictOf([read(1, 1, 2)], model)).toThrow('changed the state')
  })

  test('operations with impossible times are refused', () => {
    expect(() => verdictOf([read(0, 2, 1)])).toThrow('before its start')
    expect(() => verdictOf([read(0, NaN, 1)])).toThrow('no finite `start`')
    expect(() => verdictOf([read(0, 1, Infinity)])).toThrow('not finite')
    expect(() => verdictOf([read(0, 1, undefined)])).toThrow('no `end`')
  })
})

test('a history records order, leaves open calls unknown and forgets discarded ones', () => {
  const history = new History()
  const first = history.begin('a', 1)
  history.begin('b', 2)
  history.begin('c', 3).discard()
  first.end('ok')
  expect(history.operations).toEqual([
    { client: 'a', input: 1, start: 1, end: 4, output: 'ok' },
    { client: 'b', input: 2, start: 2 },
  ])
  expect(() => first.discard()).toThrow('closed twice')
})

test('agrees with trying every order, with and without a footprint', () => {
  const cells = {
    initial: () => [0, 0, 0],
    step(state, { kind, a, b, value }) {
      if (kind === 'get') return { state, output: state[a] }
      if (kind === 'sum') return { state, output: (state[0] + state[1] + state[2]) % 3 }
      if (kind === 'add') return { state: state.with(a, (state[a] + state[b] + 1) % 3), output: 0 }
      if (kind === 'swap') return { state: state.with(a, value), output: state[a] }
      return { state: state[a] === value ? state : state.with(a, value), output: 0 }
    },
  }
  const footprint = ({ kind, a, b }) =>
    ({ get: { reads: [a] }, sum: { reads: 'all' }, add: { reads: [b], writes: [a] } })[kind] ?? {
      writes: [a],
    }
  const bruteForce = (state, left) =>
    left.every(({ end }) => end === undefined) ||
    left.some((operation, index) => {
      if (left.some(({ end }) => end < operation.start)) return false
      const next = cells.step(state, operation.input)
      const fits = operation.end === undefined || next.output === operation.output
      return fits && bruteForce(next.state, left.toSpliced(index, 1))
    })

  const small = fc.nat(2)
  const call = fc.record({
    input: fc.record({
      kind: fc.constantFrom('get', 'sum', 'add', 'swap', 'put'),
      a: small,
      b: small,
      value: small,
    }),
    before: fc.nat(4),
    after: fc.nat(4),
    fate: fc.constantFrom('ok', 'ok', 'ok', 'ok', 'ok', 'ok', 'wrong', 'unknown', 'lost'),
  })
  const seen = { linearizable: 0, 'not-linearizable': 0 }
  fc.assert(
    fc.property(fc.array(call, { minLength: 3, maxLength: 9 }), (calls) => {
      let state = cells.initial()
      const operations = calls.map(({ input, before, after, fate }, time) => {
        const next = cells.step(state, input)
        if (fate !== 'lost') state = next.state
        const begun = { client: time, input, start: time - before }
        if (fate === 'unknown' || fate === 'lost') return begun
        return { ...begun, end: time + after, output: fate === 'ok' ? next.output : (next.output + 1) % 3 }
      })
      const expected = bruteForce(cells.initial(), operations) ? 'linearizable' : 'not-linearizable'
      seen[expected]++
      expect(verdictOf(operations, cells)).toBe(expected)
      expect(verdictOf(operations, { ...cells, footprint })).toBe(expected)
    }),
    { numRuns: 2000 },
  )
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(300)
})

import { promisify } from 'node:util'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { decode, encode, encodeValue } from '../../codec/index.js'
import {
  conflictClass,
  context,
  defineApplication,
  defineCommand,
  defineMulticast,
  failureCodec,
  guarded,
  prefix,
  range,
  Refusal,
  table,
} from '../../partitions/index.js'
import { EAST_WEST, host, thrownBy } from './harness.js'

const cells = table('cells')
const other = table('other')
const rates = table('rates', { class: 'rates' })

/** A partition that holds a, b, [b, 1] and c, and has the body as its command `run`. */
function withBody(options, body, define = defineCommand) {
  const fill = defineMulticast({ writes: () => [range()] }, () => {
    for (const key of ['a', 'b', ['b', 1], 'c']) cells.set(key, 0)
  })
  const commands = { fill, run: define(options, body) }
  const source = defineApplication({ name: 'test', version: 1, tables: [cells, other, rates], commands })
  const replica = host(source, { partitioner: EAST_WEST })
  replica.call('fill')
  return replica
}

const run = (options, body, define?) => withBody(options, body, define).call('run')
const keys = (entries) => Array.from(entries, ([key]) => key)
const writesEast = { writes: () => [range('a', 'm')] }

describe('tables', () => {
  test('copy values in and out, and a declared key covers every table', () => {
    const result = run({ writes: () => ['a'] }, () => {
      const value = { list: [1] }
      other.set('a', value)
      value.list.push(2)
      other.get('a').list.push(3)
      cells.set('a', undefined)
      return [other.get('a'), cells.has('a'), cells.delete('a'), cells.delete('a'), cells.has('a')]
    })
    expect(result).toEqual([{ list: [1] }, true, true, false, false])
  })

  test("scan in order, with the body's own writes", () => {
    const result = run(writesEast, () => {
      cells.set('d', 1)
      cells.set('b', 2)
      cells.delete('a')
      const before = [...cells.entries()]
      cells.set(['b', 0], 3)
      return [before, keys(cells.entries(prefix('b'))), keys(cells.entries(range('z', 'a')))]
    })
    const before = [
      ['b', 2],
      [['b', 1], 0],
      ['c', 0],
      ['d', 1],
    ]
    expect(result).toEqual([before, ['b', ['b', 0], ['b', 1]], []])
  })

  test('may be changed during a scan', () => {
    const result = run(writesEast, () =>
      Array.from(cells.entries(), ([key, value]) => {
        cells.delete('b')
        cells.set('c', 9)
        cells.set([key, 'copy'].flat(), 0)
        return [key, value]
      }),
    )
    expect(result).toEqual([
      ['a', 0],
      [['b', 1], 0],
      ['c', 9],
    ])
  })

  test('scan the declared keys when given no range, and a range that a write splits', () => {
    expect(run({ reads: () => ['c', 'a', 'e'] }, () => keys(cells.entries()))).toEqual(['a', 'c'])
    const split = { reads: () => [range('a', 'c')], writes: () => ['b'] }
    expect(run(split, () => keys(cells.entries(range('a', 'c'))))).toEqual(['a', 'b', ['b', 1]])
  })

  test('with a class are reached whole through it', () => {
    const body = () => (rates.set('z', 1), rates.set('a', 2), keys(rates.entries()))
    expect(run({ writes: () => [conflictClass('rates')] }, body, defineMulticast)).toEqual(['a', 'z'])
  })

  test("in a multicast, show nothing of another partition's keys and refuse to write them", () => {
    const options = { writes: () => ['a', 'z'] }
    const look = () => [cells.get('a'), cells.get('z'), context().owns('a'), context().owns('z')]
    expect(run(options, look, defineMulticast)).toEqual([0, undefined, true, false])
    expect(thrownBy(() => run(options, () => cells.set('z', 1), defineMulticast)).code).toBe('foreign-key')
  })

  test('do not work outside a command', () => {
    expect(thrownBy(() => cells.get('a')).code).toBe('outside-command')
    expect(thrownBy(() => context()).code).toBe('outside-command')
  })
})

describe('a mistake changes nothing, even if the body catches it', () => {
  const declared = { reads: () => ['b', conflictClass('rates')], writes: () => ['a'] }
  test.each([
    ['undeclared-key', 'read key "c" of table cells, which it did not declare', () => cells.get('c')],
    ['undeclared-key', 'declared only for reading. List it in `writes`', () => cells.delete('b')],
    ['undeclared-key', 'scanned a range', () => cells.entries(range('a', 'c'))],
    ['undeclared-key', 'List conflictClass("rates") in `writes`', () => rates.set('a', 1)],
    ['undeclared-table', 'used table late', () => table('late').get('a')],
    ['invalid-key', 'A key is NaN', () => cells.get(NaN)],
    ['unsupported-value', 'value.f is a function', () => cells.set('a', { f() {} })],
    ['too-large', 'over the limit', () => cells.set('a', new Uint8Array(2 ** 21))],
    ['forbidden-clock', 'Date.now()', () => Date.now()],
    ['forbidden-clock', 'new Date()', () => new Date()],
    ['forbidden-clock', 'Date()', () => Date()],
    ['forbidden-clock', 'performance.now()', () => performance.now()],
    ['forbidden-random', 'Use context().random()', () => Math.random()],
    ['forbidden-random', 'randomUUID()', () => crypto.randomUUID()],
    ['forbidden-random', 'getRandomValues()', () => crypto.getRandomValues(new Uint8Array(1))],
    ['forbidden-timer', 'setTimeout()', () => setTimeout(() => {})],
    ['forbidden-io', 'fetch()', () => fetch('data:,')],
  ])('%s: %s', (code, text, mistake) => {
    const { call, state } = withBody(declared, () => {
      cells.set('a', 1)
      try {
        mistake()
      } catch {
        return 'caught'
      }
    })
    const before = state.dump()
    expect(thrownBy(() => call('run'))).toMatchObject({ code, message: expect.stringContaining(text) })
    expect(state.dump()).toEqual(before)
  })

  test.each([
    ['async', async () => cells.set('a', 1)],
    ['a generator', function* () {}],
    ['returning a promise', () => Promise.resolve().then(() => cells.set('a', 1))],
  ])('a body that is %s', (_, body) => {
    expect(thrownBy(() => run(declared, body)).code).toBe('async-body')
  })
})

describe('failures', () => {
  const failureOf = (thrown) =>
    withBody({}, () => {
      throw thrown
    }).submit('run').value.failure

  test('a refusal keeps its code and detail', () => {
    const { code, detail } = failureOf(new Refusal('poor', { lacks: 5n }))
    expect([code, detail]).toEqual(['poor', encodeValue({ lacks: 5n })])
  })

  test("an error's text is only in the hint, which is not encoded", () => {
    const [a, b] = [failureOf(new TypeError('one')), failureOf('two')]
    expect([a.code, a.hint.split('\n')[0], b.hint]).toEqual(['application-error', 'one', 'two'])
    expect(encode(failureCodec, a)).toEqual(encode(failureCodec, b))
  })

  test('whatever is thrown, the failure fits its codec', () => {
    const revoked = Proxy.revocable({}, {})
    revoked.revoke()
    const refusals = [['x'.repeat(200)], ['\ud800'], [7], ['a', () => {}], ['a', 'x'.repeat(70_000)]]
    for (const thrown of [undefined, revoked.proxy, ...refusals.map((args) => new Refusal(...args))]) {
      const failure = { ...failureOf(thrown), hint: undefined }
      expect(['application-error', 'unsupported-value', 'too-large']).toContain(failure.code)
      expect(decode(failureCodec, encode(failureCodec, failure))).toEqual(failure)
    }
  })

  test('reducers run under the same guards', () => {
    expect(guarded('reduce', () => 1)).toEqual({ ok: true, value: 1 })
    const mistakes = [
      () => Date.now(),
      async () => 1,
      () => context(),
      () => encodeValue(Symbol()),
      () => null.x,
    ]
    expect(mistakes.map((action) => guarded('reduce', action).failure.code)).toEqual([
      'forbidden-clock',
      'async-body',
      'outside-command',
      'unsupported-value',
      'application-error',
    ])
  })
})

describe('context', () => {
  test('gives the time, the caller and a pinned sequence for each seed', () => {
    const { call } = withBody({}, () => {
      const { now, random, caller, partition } = context()
      return { at: new Date(now), name: caller.name, partition, draws: Array.from({ length: 5 }, random) }
    })
    const first = call('run')
    expect(first).toMatchObject({ at: new Date(1234), name: 'ann', partition: 'east' })
    expect(first.draws).toMatchInlineSnapshot(`
      [
        0.23909836568971354,
        0.07499062864100592,
        0.35119243482571505,
        0.15903616010625976,
        0.20030331086130837,
      ]
    `)
    expect(call('run').draws).not.toEqual(first.draws)
  })

  test('the outcome says whether time or randomness was used', () => {
    const bodies = [() => context().caller, () => context().now, () => context().random()]
    expect(bodies.map((body) => withBody({}, body).submit('run').value.usedContext)).toEqual([
      false,
      true,
      true,
    ])
  })
})

describe('outside bodies', () => {
  afterEach(() => vi.useRealTimers())

  test('the guarded globals behave as before', async () => {
    class Later extends Date {}
    expect(structuredClone(new Date())).toBeInstanceOf(Date)
    expect(new Later(5)).toBeInstanceOf(Later)
    expect([new Date(5).constructor, Date.name, Date.UTC(1970, 0), typeof Date()]).toEqual([
      Date,
      'Date',
      0,
      'string',
    ])
    expect(crypto.randomUUID()).toHaveLength(36)
    expect(await promisify(setTimeout)(1, 'slept')).toBe('slept')
  })

  test('fake timers work, and bodies stay guarded during and after them', () => {
    const codes = () =>
      [() => Date.now(), () => new Date(), () => performance.now()].map(
        (body) => thrownBy(() => run({}, body)).code,
      )
    vi.useFakeTimers({ now: 1000 })
    expect(codes()).toEqual(Array(3).fill('forbidden-clock'))
    const fired = vi.fn()
    setTimeout(fired, 50)
    vi.advanceTimersByTime(50)
    expect([Date.now(), new Date().getTime(), fired.mock.calls.length]).toEqual([1050, 1050, 1])
    vi.useRealTimers()
    expect(codes()).toEqual(Array(3).fill('forbidden-clock'))
    expect(Date.now()).toBeGreaterThan(1e12)
  })
})

test('a body may write to the console', () => {
  expect(run({}, () => (console.debug(''), 'done'))).toBe('done')
})

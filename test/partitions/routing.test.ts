import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { decode, decodeValue, encode, encodeValue } from '../../codec/index.js'
import {
  applicationOf,
  claimsCodec,
  conflictClass,
  decodeKey,
  defineApplication,
  defineCommand,
  encodeKey,
  EVERYTHING,
  Partitioner,
  prefix,
  prepare,
  range,
  Refusal,
  spanOf,
  splitStoredKey,
  storedKey,
  table,
} from '../../partitions/index.js'
import { claimOn, covers, endOf } from '../../partitions/routing/claims.js'
import { thrownBy } from './harness.js'

function prepared(options, args = []) {
  const commands = { run: defineCommand(options, () => {}) }
  const { operations } = applicationOf(defineApplication({ name: 'test', version: 1, commands }))
  return prepare(operations.get('run'), args instanceof Uint8Array ? args : encodeValue(args))
}

const claimsOf = (reads, writes = []) => prepared({ reads: () => reads, writes: () => writes }).value.claims

describe('keys', () => {
  const text = fc.string({
    unit: fc.constantFrom('\0', '\x01', '\x02', 'a', 'é', '\uffff', '😀'),
    maxLength: 4,
  })
  const part = fc.oneof(
    text,
    fc.double({ noNaN: true }).map((number) => number + 0),
    fc.nat(2),
  )
  const tuple = fc.array(part, { minLength: 1, maxLength: 3 })

  function compare(a, b) {
    if (a.length === 0 || b.length === 0) return Math.sign(a.length - b.length)
    if (a[0] === b[0]) return compare(a.slice(1), b.slice(1))
    if (typeof a[0] !== typeof b[0]) return typeof a[0] === 'number' ? -1 : 1
    return typeof a[0] === 'number' ? Math.sign(a[0] - b[0]) : Buffer.from(a[0]).compare(Buffer.from(b[0]))
  }

  test('come back as they went in, sort as their elements do, and form one span for each prefix', () => {
    const property = fc.property(tuple, tuple, (a, b) => {
      const [left, right] = [encodeKey(a), encodeKey(b)]
      expect(decodeKey(left)).toEqual(a.length === 1 ? a[0] : a)
      expect(left < right ? -1 : left > right ? 1 : 0).toBe(compare(a, b))
      const span = { ...spanOf(prefix(...a)), write: false }
      expect(covers(span, right)).toBe(a.every((each, place) => each === b[place]))
      expect(covers(span, encodeKey([...a, ...b]))).toBe(true)
    })
    fc.assert(property, { numRuns: 2000 })
  })

  test('have a pinned encoding', () => {
    const hex = (key) => Buffer.from(encodeKey(key), 'latin1').toString('hex')
    expect(hex(['é\0', 1, -1])).toBe('02c3a9010100' + '01bff0000000000000' + '01400fffffffffffff')
    expect(hex(-0)).toBe(hex(0))
    expect(hex(['a'])).toBe(hex('a'))
    expect(splitStoredKey(storedKey('t', encodeKey('a')))).toEqual({ table: 't', key: encodeKey('a') })
  })

  test.each([
    [NaN],
    ['\ud800'],
    [[]],
    [[['a']]],
    [undefined],
    [1n],
    [{}],
    ['é'.repeat(512)],
    [Array(114).fill(0)],
  ])('refuse a value that is no key (%#)', (key) =>
    expect(thrownBy(() => encodeKey(key)).code).toBe('invalid-key'),
  )
})

const small = fc.oneof(fc.nat(8), fc.tuple(fc.nat(8), fc.nat(2)))
const declarations = fc.array(
  fc.oneof(
    small,
    fc
      .tuple(fc.option(small, { nil: undefined }), fc.option(small, { nil: undefined }))
      .map(([a, b]) => range(a, b)),
    fc.nat(8).map((first) => prefix(first)),
  ),
  { maxLength: 5 },
)
const universe = Array.from({ length: 9 }, (_, a) => [a, [a, 0], [a, 1], [a, 2]])
  .flat()
  .map(encodeKey)
const lists = (listed, key) =>
  listed.some((each) => (each.selects ? covers(spanOf(each), key) : encodeKey(each) === key))

describe('prepare', () => {
  test('gives sorted claims that do not overlap and allow exactly what was declared', () => {
    const property = fc.property(declarations, declarations, (reads, writes) => {
      const claims = claimsOf(reads, writes)
      expect(claims.every((claim, i) => i === 0 || endOf(claims[i - 1]) <= claim.from)).toBe(true)
      expect(universe.map((key) => claimOn(claims, key)?.write)).toEqual(
        universe.map((key) => (lists(writes, key) ? true : lists(reads, key) ? false : undefined)),
      )
    })
    fc.assert(property, { numRuns: 1000 })
  })

  test('gives claims that fit their codec, even for the longest keys', () => {
    const longest = 'k'.repeat(1022)
    const claims = claimsOf([range()], [prefix(longest), 'j'.repeat(1022), conflictClass(longest)])
    expect(decode(claimsCodec, encode(claimsCodec, claims))).toEqual(claims)
  })

  test('bounds the number and size of claims', () => {
    const codeFor = (count, padding) =>
      prepared({ reads: () => Array.from({ length: count }, (_, i) => i + padding) }).failure?.code
    expect([codeFor(4096, ''), codeFor(4097, ''), codeFor(300, 'x'.repeat(1000))]).toEqual([
      undefined,
      'too-large',
      'too-large',
    ])
  })

  test('refuses bytes that are not a list of arguments (failure 21)', () => {
    for (const args of [
      new Uint8Array(0),
      Uint8Array.of(99),
      encodeValue('a'),
      encodeValue(Array(5000).fill(0)),
    ]) {
      expect(prepared({}, args).failure.code).toBe('invalid-arguments')
    }
  })

  test('routes by what the schema gives, and hands that to the body', () => {
    const lower = z.string().toLowerCase()
    for (const args of [z.tuple([lower]), [lower, z.number().optional()]]) {
      const { value } = prepared({ args, writes: (id) => [id] }, ['ANN'])
      expect(decodeValue(value.args)).toEqual(['ann'])
      expect(value.claims).toEqual([{ from: encodeKey('ann'), to: undefined, write: true }])
    }
  })

  test("keeps a validator's text in the hint", () => {
    const { failure } = prepared({ args: [z.object({ n: z.number('needs a number') })] }, [{ n: 'x' }])
    expect(failure).toMatchObject({ code: 'invalid-arguments', hint: 'args[0].n: needs a number' })
    expect(failure.message).not.toContain('needs a number')
  })

  test.each([
    ['invalid-arguments', { args: [z.string()] }, ['a', 'extra']],
    ['async-body', { args: [z.string().refine(async () => true)] }, ['a']],
    ['forbidden-clock', { args: [z.number().refine((time) => time < Date.now())] }, [1]],
    ['forbidden-random', { reads: () => [Math.random()] }, []],
    ['async-body', { reads: async () => [] }, []],
    ['invalid-key', { reads: (id) => id }, ['a']],
    ['invalid-key', { reads: (id) => [id] }, []],
    ['invalid-key', { reads: (id) => [id] }, [{ selects: 'prefix', parts: 'x'.repeat(2000) }]],
    ['invalid-key', { reads: (id) => [id] }, [{ selects: 'range' }]],
    ['outside-command', { reads: () => [table('t').get('a')] }, []],
    ['application-error', { reads: (id) => [id.name] }, []],
    [
      'no',
      {
        reads() {
          throw new Refusal('no')
        },
      },
      [],
    ],
  ])('fails with %s (%#)', (code, options, args) => {
    expect(prepared(options, args).failure?.code).toBe(code)
  })
})

describe('Partitioner', () => {
  const partitions = [{ name: 'high', from: 6 }, { name: 'low' }, { name: 'middle', from: 3 }]
  const byRange = new Partitioner('range', partitions)
  const byHash = new Partitioner('hash', partitions)

  test('each claimed key is claimed at its owner, which is a destination', () => {
    const property = fc.property(
      fc.constantFrom(byRange, byHash),
      declarations,
      declarations,
      (partitioner, reads, writes) => {
        const claims = claimsOf(reads, writes)
        const destinations = partitioner.destinations('command', claims)
        expect(destinations).toEqual(partitioner.names.filter((name) => destinations.includes(name)))
        for (const key of universe.filter((key) => claimOn(claims, key))) {
          const owner = partitioner.ownerOfKey(key)
          expect(destinations).toContain(owner)
          expect(claimOn(partitioner.clip('command', claims, owner), key).write).toBe(
            claimOn(claims, key).write,
          )
        }
      },
    )
    fc.assert(property, { numRuns: 400 })
  })

  test('a range goes only where it has keys', () => {
    expect(byRange.destinations('command', claimsOf([range(3, 6)]))).toEqual(['middle'])
    expect(byRange.destinations('command', claimsOf([range(5, [6, 0])]))).toEqual(['high', 'middle'])
    expect(byRange.clip('command', claimsOf([range()]), 'middle')).toEqual(claimsOf([range(3, 6)]))
    for (const within of [prefix('a'), range(['a', 1], ['a', 5])]) {
      expect(byHash.destinations('command', claimsOf([within]))).toEqual([byHash.ownerOfKey(encodeKey('a'))])
    }
    expect(byHash.destinations('command', claimsOf([range('a', 'b')]))).toEqual(byHash.names)
  })

  test('with nothing declared, a command goes to the first partition and a multicast to all', () => {
    expect(byRange.destinations('command', [])).toEqual(['high'])
    expect(byRange.destinations('multicast', [])).toEqual(byRange.names)
    expect(byRange.clip('multicast', EVERYTHING(true), 'low').at(-1)).toEqual(EVERYTHING(true)[1])
  })

  test('a class has one home for a command, and is claimed at each destination of a multicast', () => {
    const [alone, withKey] = [claimsOf([conflictClass('rates', 1)]), claimsOf([conflictClass('rates', 1), 0])]
    expect(byRange.destinations('command', withKey)).toEqual(['high', 'low'])
    expect(byRange.clip('command', withKey, 'high')).toEqual(alone)
    expect(byRange.destinations('multicast', alone)).toEqual(byRange.names)
    expect(byRange.clip('multicast', alone, 'middle')).toEqual(alone)
    expect(byRange.destinations('multicast', withKey)).toEqual(['low'])
    expect(byRange.names.map((name) => byRange.clip('multicast', withKey, name))).toEqual([[], withKey, []])

    const tables = [table('rates', { class: 'rates' }), table('plain')]
    const application = applicationOf({
      name: 'a',
      version: 1,
      tables,
      commands: { a: defineCommand({}, () => {}) },
    })
    const owners = tables.map(({ name }) => byRange.ownerOfStored(application, storedKey(name, encodeKey(0))))
    expect(owners).toEqual(['high', 'low'])
  })

  test('hashing is even, and pinned', () => {
    const counts = { high: 0, low: 0, middle: 0 }
    for (let i = 0; i < 3000; i++) counts[byHash.ownerOfKey(encodeKey(i % 2 ? i : `user${i}`))]++
    expect(Math.min(...Object.values(counts))).toBeGreaterThan(900)
    expect(counts).toMatchInlineSnapshot(`
      {
        "high": 994,
        "low": 1008,
        "middle": 998,
      }
    `)
  })
})

import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { decodeValue, encodeValue, MalformedError, VALUE_LIMITS } from '../../codec/index.js'
import { Random } from '../../sim/world/random.js'
import { mutate } from './mutate.js'
import { targets } from './targets.js'

const RUNS = 150
const MIB = 1024 * 1024
const randoms = fc.noBias(fc.nat()).map((seed) => new Random(seed))
const garbage = fc.uint8Array({ maxLength: 200, size: 'max' })

describe.each(Object.entries(targets))('%s (failure 21)', (_, { sample, check }) => {
  test('accepts valid bytes, and gives a value or its documented refusal for any others', () => {
    const property = fc.property(randoms, garbage, (random, bytes) => {
      const valid = Buffer.from(sample(random))
      expect(check(valid)).toBe(true)
      check(mutate(valid, bytes, random))
      check(mutate(valid, valid, random))
      check(Buffer.from(bytes))
    })
    fc.assert(property, { numRuns: RUNS })
  })

  test('copes with each byte in turn cut off, raised, or spelled as a padded integer', () => {
    const valid = Buffer.from(sample(new Random(2)))
    let refused = 0
    for (const [at, byte] of valid.subarray(0, 64).entries()) {
      const [before, after] = [valid.subarray(0, at), valid.subarray(at + 1)]
      for (const rest of [[], [byte + 1, ...after], [byte | 0x80, 0, ...after]]) {
        if (!check(Buffer.from([...before, ...rest]))) refused++
      }
    }
    expect(refused).toBeGreaterThan(0)
  })

  test('takes no memory for a length that is only claimed (failure 20)', () => {
    const valid = sample(new Random(1))
    // A mebibyte, which most limits allow, and two gibibytes, which none does.
    for (const claim of ['808040', '8080808008'].map((hex) => Buffer.from(hex, 'hex'))) {
      const places = Array.from({ length: Math.min(valid.length, 48) }, (_, at) => at)
      for (const at of places) {
        const before = process.memoryUsage().arrayBuffers
        check(Buffer.concat([valid.subarray(0, at), claim, valid.subarray(at + 1)]))
        expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(MIB / 2)
      }
    }
  })
})

describe('nesting far past any limit is refused, and does not use up the stack (failure 20)', () => {
  const DEPTH = 50_000

  test.each([[[0]], [{ a: 0 }], [new Set([0])], [new Map([[0, 0]])]])('in a value like %o', (value) => {
    const encoded = Buffer.from(encodeValue(value))
    const opening = encoded.subarray(0, -encodeValue(0).length)
    const nested = (depth) => Buffer.concat([Buffer.alloc(opening.length * depth, opening), encodeValue(0)])
    expect(() => decodeValue(nested(VALUE_LIMITS.depth))).not.toThrow()
    expect(() => decodeValue(nested(DEPTH))).toThrow(MalformedError)
  })

  test.each(['[', '{a: ', '- ', '? '])('in a cluster file of %j', (opening) => {
    expect(targets['cluster-file'].check(Buffer.from(`tree:\n  ${opening.repeat(DEPTH / 10)}`))).toBe(false)
  })
})

test('__proto__ is plain data in a value, and changes no prototype in a cluster file', () => {
  const value = decodeValue(encodeValue(JSON.parse('{"__proto__": {"polluted": true}}')))
  expect(Object.entries(value)).toEqual([['__proto__', { polluted: true }]])
  expect(value.polluted).toBeUndefined()
  const isAccepted = (rest) => targets['cluster-file'].check(Buffer.from(`name: x\ntree:\n  main: ${rest}`))
  expect(isAccepted('{}')).toBe(true)
  for (const opening of ['\n    ', '{}\n', '{}\ntuning:\n  ', '\n    children:\n      ']) {
    expect(isAccepted(`${opening}__proto__: { polluted: true }`)).toBe(false)
  }
  expect({}.polluted).toBeUndefined()
})

import fc from 'fast-check'
import { expect, test } from 'vitest'
import type { ByzgroveError } from '../../base/index.js'
import { explained } from '../../cli/advice.js'
import { formatJson, parseArgument } from '../../cli/json.js'
import { encodeKey } from '../../partitions/routing/keys.js'

test.each([
  ['{"id":12345678901234567891}', { id: 12345678901234567891n }],
  [
    '[9007199254740991,9007199254740993,[-9007199254740993]]',
    [2 ** 53 - 1, 2n ** 53n + 1n, [-(2n ** 53n) - 1n]],
  ],
  [' 12345678901234567891 ', 12345678901234567891n],
  ['["12345678901234567891"]', ['12345678901234567891']],
  ['[0.1,1.50,1e3,1E21,1e300,5e-324,-0,-0.0,0e999]', [0.1, 1.5, 1000, 1e21, 1e300, 5e-324, -0, -0, 0]],
  ['[0.10000000000000001,3.141592653589793116]', [0.1, Math.PI]],
  ['{"a":1,"a":null}', { a: null }],
  ['1e400x', '1e400x'],
  ['[1e400', '[1e400'],
])('the argument %s keeps its meaning', (text, value) => {
  expect(parseArgument(text)).toEqual(value)
})

test.each(['1e400', '-1e400', '1e-400', '0.12345678901234567890', '{"a":[9007199254740993.0]}'])(
  '%s is refused, since a double would change it',
  (text) => {
    expect(() => parseArgument(text)).toThrow(/would become .* in double quotes/)
  },
)

test('every double is read back, however many digits it is printed with', () => {
  const doubles = fc.double({ noNaN: true, noDefaultInfinity: true }).filter((value) => value !== 0)
  fc.assert(
    fc.property(doubles, fc.constantFrom(undefined, 16, 20), (value, digits) => {
      expect(parseArgument(value.toExponential(digits))).toBe(value)
    }),
  )
})

test('a field named __proto__ is data', () => {
  const text = '{"__proto__":{"id":12345678901234567891}}'
  expect(Object.getPrototypeOf(parseArgument(text))).toBe(Object.prototype)
  expect(formatJson(parseArgument(text))).toBe(text)
})

test('nesting beyond the stack is refused, and is not taken for text', () => {
  expect(() => parseArgument('['.repeat(50_000) + ']'.repeat(50_000))).toThrow(/nested too deeply/)
})

test('a bigint that is refused as a key gets the hint to quote it', () => {
  const adviceOn = (key: unknown): string => {
    try {
      return encodeKey(key as string)
    } catch (error) {
      return explained(error as ByzgroveError).message
    }
  }
  expect(adviceOn(2n ** 64n)).toMatch(/^invalid-key: .* in double quotes/)
  expect(adviceOn(true)).toMatch(/^invalid-key: .* array of them\.$/)
})

import fc from 'fast-check'
import { expect, test } from 'vitest'
import { decodeValue, encodeValue, MalformedError, toHex } from '../../codec/index.js'

const values = fc.anything({
  withBigInt: true,
  withDate: true,
  withMap: true,
  withSet: true,
  withUnicodeString: true,
})

test('every supported value comes back as it went in', () => {
  fc.assert(fc.property(values, (value) => void expect(decodeValue(encodeValue(value))).toEqual(value)))
  for (const value of [
    -0,
    NaN,
    '\ud800',
    '\ufeffa',
    '\ufffd',
    2 ** 53,
    -(2 ** 53 - 1),
    new Uint8Array([1]),
    -255n,
  ]) {
    expect(decodeValue(encodeValue(value))).toStrictEqual(value)
  }
})

test.each(['plain', 'exact'])('bytes are either refused or the one %s encoding of their value', (form) => {
  const damaged = fc.tuple(values, fc.nat(), fc.nat(20)).map(([value, at, byte]) => {
    const bytes = encodeValue(value)
    bytes[at % bytes.length] = byte
    return bytes
  })
  fc.assert(
    fc.property(fc.oneof(damaged, fc.uint8Array({ max: 20 })), (bytes) => {
      let value
      try {
        value = decodeValue(bytes, form)
      } catch (error) {
        return void expect(error).toBeInstanceOf(MalformedError)
      }
      expect(toHex(encodeValue(value, 'value', form))).toBe(toHex(bytes))
    }),
    { numRuns: 5000 },
  )
})

test.each([
  ['an overlong form', 'c080'],
  ['a surrogate', 'eda080'],
  ['a code point past the last', 'f4908080'],
  ['a cut sequence as long as its replacement', 'f09f98'],
  ['a stray continuation', '80'],
])('a string with %s is refused, short or long', (_, hex) => {
  for (const padding of [0, 100]) {
    const text = Buffer.concat([Buffer.alloc(padding, 'a'), Buffer.from(hex, 'hex')])
    const [tag] = encodeValue('')
    expect(() => decodeValue(Buffer.concat([Buffer.of(tag, text.length), text]))).toThrow('not UTF-8')
  }
})

test('__proto__ is plain data', () => {
  const copy = decodeValue(encodeValue(JSON.parse('{"__proto__":{"admin":true}}')))
  expect(Object.getPrototypeOf(copy)).toBe(Object.prototype)
  expect(JSON.stringify(copy)).toBe('{"__proto__":{"admin":true}}')
})

test('an unsupported value is named by its path', () => {
  expect(() => encodeValue({ a: [1, { 'b c': () => 1 }] }, 'args')).toThrow('args.a[1]["b c"] is a function')
  expect(() => encodeValue(new Map([['k', /x/]]))).toThrow('value.k is an instance of a class')
  const circular = { self: {} }
  circular.self = circular
  expect(() => encodeValue(circular)).toThrow('is circular')
})

test('size, depth and claimed lengths are limited', () => {
  expect(() => encodeValue('x'.repeat(2 ** 20))).toThrow(expect.objectContaining({ code: 'too-large' }))
  expect(() => decodeValue(Buffer.from('0e01'.repeat(100) + '00', 'hex'))).toThrow('nested too deeply')
  expect(() => decodeValue(Buffer.from('0effff3f', 'hex'))).toThrow('runs past the end')
})

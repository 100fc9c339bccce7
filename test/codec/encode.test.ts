import { expect, test } from 'vitest'
import { bytes, type Codec, decode, encode, toHex } from '../../codec/index.js'

const blob = bytes(2 ** 23)

test('an encoding is not changed by later ones, of any size', () => {
  const values = [3, 100, 5000, 3_000_000, 5000, 3].map((length, n) => Buffer.alloc(length, n + 1))
  const encoded = values.map((value) => encode(blob, value))
  expect(values.map((value, n) => value.equals(decode(blob, encoded[n])))).toEqual(values.map(() => true))
})

test('one may run inside another, and one that throws leaves nothing behind', () => {
  const nested: Codec<Uint8Array> = {
    ...blob,
    write(writer, value) {
      writer.byte(9)
      writer.bytes(encode(blob, value))
    },
  }
  expect(toHex(encode(nested, Uint8Array.of(7)))).toBe('09020107')
  expect(() => encode(nested, undefined)).toThrow()
  expect(toHex(encode(blob, Uint8Array.of(7)))).toBe('0107')
})

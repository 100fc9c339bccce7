import fc from 'fast-check'
import { expect, test } from 'vitest'
import { encode, list, repeating, text, tryDecode } from '../../codec/index.js'

test('a repeating field reads and writes as its inner codec does, whatever came before', () => {
  const inner = list(text(4), 3)
  const [plain, remembering] = [list(inner, 8), list(repeating(inner), 8)]
  const values = fc.array(fc.constantFrom([], ['a'], ['a', ''], ['ab'], ['a', 'b']), { maxLength: 8 })
  const property = fc.property(values, fc.nat(), fc.nat(3), (value, place, byte) => {
    const encoded = encode(plain, value)
    expect(encode(remembering, value)).toEqual(encoded)
    const altered = Buffer.from(encoded).fill(byte, place % encoded.length, (place % encoded.length) + 1)
    for (const input of [encoded, altered, encoded.subarray(0, place % encoded.length)])
      expect(tryDecode(remembering, input)).toEqual(tryDecode(plain, input))
  })
  fc.assert(property, { numRuns: 500 })
})

import { expect, test } from 'vitest'
import { text } from '../../codec/index.js'
import { isTornRecord, openRecord, sealRecord } from '../../crypto/index.js'

const codec = text(100)
const record = sealRecord(codec, 'a vote')

test('a whole record opens', () => {
  expect(openRecord(codec, record)).toBe('a vote')
  expect(isTornRecord(record)).toBe(false)
})

test('a record cut short anywhere is torn, and does not open (failure 22)', () => {
  for (let length = 0; length < record.length; length++) {
    expect(openRecord(codec, record.subarray(0, length))).toBeUndefined()
    expect(isTornRecord(record.subarray(0, length))).toBe(true)
  }
})

test('a record with any bit flipped does not open, and does not pass for torn (failure 22)', () => {
  for (let bit = 0; bit < 8 * record.length; bit++) {
    const damaged = Uint8Array.from(record)
    damaged[bit >> 3] ^= 1 << (bit & 7)
    expect(openRecord(codec, damaged)).toBeUndefined()
    expect(isTornRecord(damaged)).toBe(false)
  }
})

import fc from 'fast-check'
import { expect, test } from 'vitest'
import { decode, encode } from '../../codec/index.js'
import {
  claimsCodec,
  claimsOfGuess,
  claimsWith,
  encodeKey,
  KEYS_END,
  LIMITS,
} from '../../partitions/index.js'
import { allow } from '../../partitions/routing/claims.js'
import { guessCodec, isWellFormed, nextGuess } from '../../partitions/routing/guess.js'

const { keyBytes } = LIMITS
const longest = (length: number) =>
  fc.constantFrom('a', 'b', '\xff').map((fill) => `${'\x02'.padEnd(length - 1, fill)}\0`)
const key = fc.oneof(
  fc.array(fc.constantFrom('a', 'ab', 'b', 0, 1, -1e300), { minLength: 1, maxLength: 3 }).map(encodeKey),
  longest(keyBytes),
)
const junk = fc.oneof(
  key,
  fc.constantFrom('', '\x01\xff', '\x02a', KEYS_END, '\x04x'),
  longest(keyBytes + 1),
  longest(keyBytes + 2),
)
const claims = fc.array(
  fc.record({ from: junk, to: fc.option(junk, { nil: undefined }), write: fc.boolean() }),
  { maxLength: 3 },
)
const touch = fc
  .tuple(key, fc.constantFrom('read', 'write', 'scan'), fc.boolean())
  .map(([from, how, isSure]) => ({
    from,
    to: how === 'scan' ? from + KEYS_END : undefined,
    write: how === 'write',
    isSure,
    wasMissed: true,
  }))

test('whatever guess is taken, its claims can be sent, and the next is taken too and allows all that was touched', () => {
  const guess = fc.record({ tries: fc.nat(20), sure: claims, likely: claims }).filter(isWellFormed)
  fc.assert(
    fc.property(
      guess,
      fc.array(touch, { maxLength: 5 }),
      fc.constantFrom(0, 0, 0, 60),
      (guess, some, more) => {
        const all = claimsWith({ guess }, [{ from: '', to: KEYS_END, write: false }], '')
        expect(decode(claimsCodec, encode(claimsCodec, all))).toEqual(all)
        const large = Array.from({ length: more }, (_, n) => encodeKey([n % 3, `${n}`.padEnd(1000)]))
        const touches = [
          ...some,
          ...large.map((from) => ({ from, to: undefined, write: true, isSure: true, wasMissed: true })),
        ]
        const next = decode(guessCodec, encode(guessCodec, nextGuess(guess, touches)))
        expect(isWellFormed(next), JSON.stringify(claimsOfGuess(next))).toBe(true)
        expect(
          touches.filter((each) => !allow(claimsWith({ guess: next }, [], ''), each, each.write)),
        ).toEqual([])
      },
    ),
    { numRuns: 3000, seed: 1 },
  )
})

import { createHash } from 'node:crypto'
import * as reference from '@noble/ed25519'
import { sha256, sha512 } from '@noble/hashes/sha2.js'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { fromHex, toHex } from '../../codec/index.js'
import { createKeyring, digestOf } from '../../crypto/index.js'

reference.hashes.sha512 = sha512
const { Point } = reference
const ORDER = Point.CURVE().n
const FIELD = Point.CURVE().p

const seeds = fc.uint8Array({ minLength: 32, maxLength: 32 })
const messages = fc.uint8Array({ maxLength: 300, size: 'max' })
const toNumber = (bytes) => BigInt(`0x${toHex(bytes.toReversed())}`)
const toBytes = (number) => fromHex(number.toString(16).padStart(64, '0')).reverse()

const SEED = new Uint8Array(32).fill(7)
const MESSAGE = Buffer.from('pay 5')
const keyring = createKeyring(SEED)

test('keys and signatures are those of the reference', () => {
  const property = fc.property(seeds, messages, (seed, message) => {
    const { publicKey, sign } = createKeyring(seed)
    const signature = reference.sign(message, seed)
    expect(publicKey).toBe(toHex(reference.getPublicKey(seed)))
    expect(toHex(sign(message))).toBe(toHex(signature))
    expect(keyring.verify(publicKey, message, signature)).toBe(true)
  })
  fc.assert(property, { numRuns: 30 })
})

test('digests are those of the reference, for a view into a larger buffer too', () => {
  const property = fc.property(messages, (message) => {
    expect(toHex(digestOf(message.subarray(1)))).toBe(toHex(sha256(message.slice(1))))
  })
  fc.assert(property)
})

test('no bit of a key, message or signature can be changed', () => {
  const parts = [fromHex(keyring.publicKey), Buffer.from(MESSAGE), keyring.sign(MESSAGE)]
  const holds = () => keyring.verify(toHex(parts[0]), parts[1], parts[2])
  for (const part of parts) {
    for (let bit = 0; bit < 8 * part.length; bit++) {
      part[bit >> 3] ^= 1 << (bit & 7)
      expect(holds()).toBe(false)
      part[bit >> 3] ^= 1 << (bit & 7)
    }
  }
  expect(holds()).toBe(true)
})

test('a key or signature of the wrong length is refused, and nothing is thrown', () => {
  const { publicKey, sign, verify } = keyring
  const signature = sign(MESSAGE)
  for (const wrong of [signature.subarray(0, 63), Buffer.concat([signature, Buffer.of(0)])]) {
    expect(verify(publicKey, MESSAGE, wrong)).toBe(false)
  }
  for (const wrong of ['', publicKey.slice(2), `${publicKey}z`, `${publicKey.slice(2)}zz`]) {
    expect(verify(wrong, MESSAGE, signature)).toBe(false)
  }
})

// Each of these satisfies the lenient equation of ZIP 215, so libraries differ on it.
describe('an edge-case signature is refused (failure 14)', () => {
  const { scalar } = reference.utils.getExtendedPublicKey(SEED)
  const ORDER_TWO = Point.fromBytes(toBytes(FIELD - 1n))

  function signWith(commitment, nonce) {
    const hashed = Buffer.concat([commitment, fromHex(keyring.publicKey), MESSAGE])
    const challenge = toNumber(createHash('sha512').update(hashed).digest())
    return Buffer.concat([commitment, toBytes((nonce + challenge * scalar) % ORDER)])
  }
  const forAnyMessage = Buffer.concat([Point.BASE.toBytes(), toBytes(1n)])

  test.each([
    ['the neutral point as key', toHex(toBytes(1n)), forAnyMessage],
    ['a key of order two', toHex(ORDER_TWO.toBytes()), forAnyMessage],
    ['a key that is not reduced', toHex(toBytes(FIELD + 1n)), forAnyMessage],
    ['the neutral point as commitment', keyring.publicKey, signWith(toBytes(1n), 0n)],
    ['a commitment that is not reduced', keyring.publicKey, signWith(toBytes(FIELD + 1n), 0n)],
    ['a commitment of mixed order', keyring.publicKey, signWith(Point.BASE.add(ORDER_TWO).toBytes(), 1n)],
  ])('with %s', (_, key, signature) => {
    expect(reference.verify(signature, MESSAGE, fromHex(key), { zip215: true })).toBe(true)
    expect(keyring.verify(key, MESSAGE, signature)).toBe(false)
  })

  test('with the group order added to its scalar', () => {
    const signature = signWith(Point.BASE.toBytes(), 1n)
    expect(keyring.verify(keyring.publicKey, MESSAGE, signature)).toBe(true)
    signature.set(toBytes(toNumber(signature.subarray(32)) + ORDER), 32)
    expect(keyring.verify(keyring.publicKey, MESSAGE, signature)).toBe(false)
  })
})

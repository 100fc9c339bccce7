/**
 * Keys as binary strings that sort as the keys do: numbers before strings, strings by code point,
 * tuples element by element. No element's encoding starts another's, so the keys that extend a tuple
 * form one span.
 */
import { ByzgroveError } from '../../base/index.js'
import { hasLoneSurrogate, MalformedError } from '../../codec/index.js'
import { LIMITS } from '../limits.js'

/** One element of a {@link Key}. */
export type KeyPart = string | number

/** A string, a number, or a tuple of them. The first element picks the partition. `['a']` is `'a'`. */
export type Key = KeyPart | readonly KeyPart[]

/** Encoded keys from `from` up to but excluding `to`. */
export interface Span {
  readonly from: string
  readonly to: string
}

const NUMBER = '\x01'
const STRING = '\x02'
const NUMBER_LENGTH = 9
const SIGN_BIT = 1 << 31
/** Above every key, and above every element that can follow a prefix. */
export const KEYS_END = '\x03'

const float = new DataView(new ArrayBuffer(8))

function invalidKey(problem: string): ByzgroveError {
  return new ByzgroveError('invalid-key', `A key ${problem}. Use a string, a number, or an array of them.`)
}

const tooLong = (): ByzgroveError =>
  new ByzgroveError('invalid-key', `A key is over ${LIMITS.keyBytes} bytes. Use a shorter one, or a hash.`)

/** True if the text is its own UTF-8 and needs no escapes. */
function isPlain(text: string): boolean {
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i)
    if (code < 2 || code > 0x7f) return false
  }
  return true
}

function encodeNumber(value: number): string {
  if (Number.isNaN(value)) throw invalidKey('is NaN')
  float.setFloat64(0, value === 0 ? 0 : value)
  // Flipping the sign bit, and every bit of a negative number, makes the bytes sort as numbers do.
  const mask = value < 0 ? -1 : 0
  const high = float.getInt32(0) ^ (mask | SIGN_BIT)
  const low = float.getInt32(4) ^ mask
  // prettier-ignore
  return String.fromCharCode(
    NUMBER.charCodeAt(0),
    high >>> 24, (high >>> 16) & 0xff, (high >>> 8) & 0xff, high & 0xff,
    low >>> 24, (low >>> 16) & 0xff, (low >>> 8) & 0xff, low & 0xff,
  )
}

function encodePart(part: unknown): string {
  if (typeof part === 'number') return encodeNumber(part)
  if (typeof part !== 'string') {
    throw invalidKey(`holds ${part === null || part === undefined ? part : `a value of type ${typeof part}`}`)
  }
  if (part.length > LIMITS.keyBytes) throw tooLong()
  if (isPlain(part)) return `${STRING}${part}\0`
  if (hasLoneSurrogate(part)) throw invalidKey('holds half of a surrogate pair')
  const utf8 = Buffer.from(part).toString('latin1')
  return `${STRING}${utf8.replaceAll('\x01', '\x01\x02').replaceAll('\0', '\x01\x01')}\0`
}

/** Throws a `ByzgroveError` with code `invalid-key` for anything that is not a key. */
export function encodeKey(key: Key): string {
  let encoded = ''
  if (!Array.isArray(key)) encoded = encodePart(key)
  else if (key.length === 0) throw invalidKey('is an empty array')
  else for (let i = 0; i < key.length && encoded.length <= LIMITS.keyBytes; i++) encoded += encodePart(key[i])
  if (encoded.length > LIMITS.keyBytes) throw tooLong()
  return encoded
}

/** Where the element that starts at `start` ends. Zero if no whole element starts there. */
export function endOfPart(encoded: string, start: number): number {
  if (encoded[start] === STRING) return encoded.indexOf('\0', start) + 1
  return encoded[start] === NUMBER && start + NUMBER_LENGTH <= encoded.length ? start + NUMBER_LENGTH : 0
}

function decodePart(encoded: string, start: number, end: number): KeyPart {
  if (end === 0) throw new MalformedError('a key is cut short')
  if (encoded[start] === NUMBER) {
    const mask = encoded.charCodeAt(start + 1) < 0x80 ? 0xff : 0
    float.setUint8(0, encoded.charCodeAt(start + 1) ^ (mask | 0x80))
    for (let i = 1; i < 8; i++) float.setUint8(i, encoded.charCodeAt(start + 1 + i) ^ mask)
    return float.getFloat64(0)
  }
  const text = encoded.slice(start + 1, end - 1)
  if (isPlain(text)) return text
  // eslint-disable-next-line no-control-regex
  const utf8 = text.replace(/\x01[\x01\x02]/g, (escape) => (escape[1] === '\x01' ? '\0' : '\x01'))
  return Buffer.from(utf8, 'latin1').toString()
}

/** Decodes the key that starts at `start`. A tuple of one element comes back as that element. */
export function decodeKey(encoded: string, start = 0): Key {
  let end = endOfPart(encoded, start)
  const first = decodePart(encoded, start, end)
  if (end === encoded.length) return first
  const parts = [first]
  while (end < encoded.length) {
    start = end
    end = endOfPart(encoded, start)
    parts.push(decodePart(encoded, start, end))
  }
  return parts
}

/** A key as an error message shows it. */
export function describeKey(encoded: string): string {
  const text = JSON.stringify(decodeKey(encoded))
  return text.length > 100 ? `${text.slice(0, 100)}…` : text
}

/** The least string above `encoded`. */
export const justAfter = (encoded: string): string => `${encoded}\0`

/** Table names are never empty, so stored keys that start with `\0` are free for the replica's own use. */
export const storedKey = (table: string, encoded: string): string => `${table}\0${encoded}`

export function splitStoredKey(stored: string): { table: string; key: string } {
  const split = stored.indexOf('\0')
  if (split < 1) throw new MalformedError('a stored key names no table')
  return { table: stored.slice(0, split), key: stored.slice(split + 1) }
}

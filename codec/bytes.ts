import { MalformedError } from './malformed.js'

/** Below this length a loop in JavaScript beats a call into the runtime. */
const SHORT = 24
const TINY = 8

export const NO_BYTES: Uint8Array = new Uint8Array(0)

/** The class behind `Buffer`. Calling it skips the checks that make `subarray` and `Buffer.from` slow. */
const View = Reflect.get(Buffer, Symbol.species) as new (
  memory: ArrayBufferLike,
  offset: number,
  length: number,
) => Buffer

/** `length` bytes of `memory`, not a copy. */
export const viewOf = (memory: ArrayBufferLike, offset: number, length: number): Buffer =>
  new View(memory, offset, length)

/** A `Buffer` over the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return bytes instanceof Buffer ? (bytes as Buffer) : viewOf(bytes.buffer, bytes.byteOffset, bytes.length)
}

export const toHex = (bytes: Uint8Array): string => asBuffer(bytes).toString('hex')
export const fromHex = (hex: string): Uint8Array => Buffer.from(hex, 'hex')

/** One character per byte, so that it can key a `Map` and sorts as the bytes do. */
export const toBinary = (bytes: Uint8Array): string => asBuffer(bytes).toString('latin1')

export function equalBytes(a: Uint8Array, b: Uint8Array): boolean {
  if (a.length !== b.length) return false
  if (a.length > 2 * SHORT) return Buffer.compare(a, b) === 0
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false
  return true
}

/** A copy that owns its memory, so that keeping it does not keep a whole network frame alive. */
export const copyBytes = (bytes: Uint8Array): Uint8Array => new Uint8Array(bytes)

/** Appends primitives to a growing buffer. */
export class Writer {
  length = 0
  private buffer: Buffer

  constructor(capacity = 128) {
    this.buffer = Buffer.allocUnsafe(capacity)
  }

  byte(value: number): void {
    this.reserve(1)
    this.buffer[this.length++] = value
  }

  /** A safe unsigned integer, seven bits at a time, lowest first. */
  uint(value: number): void {
    this.reserve(8)
    while (value >= 0x80) {
      this.buffer[this.length++] = (value & 0x7f) | 0x80
      value = Math.floor(value / 0x80)
    }
    this.buffer[this.length++] = value
  }

  float(value: number): void {
    this.reserve(8)
    this.length = this.buffer.writeDoubleBE(value, this.length)
  }

  raw(bytes: Uint8Array): void {
    const { length } = bytes
    this.reserve(length)
    const { buffer, length: at } = this
    if (length > TINY) buffer.set(bytes, at)
    else for (let i = 0; i < length; i++) buffer[at + i] = bytes[i]!
    this.length += length
  }

  bytes(bytes: Uint8Array): void {
    this.uint(bytes.length)
    this.raw(bytes)
  }

  /** A string whose characters are all below 256, one byte each. */
  binary(text: string): void {
    this.uint(text.length)
    this.reserve(text.length)
    if (text.length > SHORT) this.length += this.buffer.write(text, this.length, 'latin1')
    else for (let i = 0; i < text.length; i++) this.buffer[this.length++] = text.charCodeAt(i)
  }

  utf8(text: string): void {
    if (text.length <= SHORT && isAscii(text)) return this.binary(text)
    const size = Buffer.byteLength(text)
    this.uint(size)
    this.reserve(size)
    this.length += this.buffer.write(text, this.length)
  }

  /** The bytes written. The writer must not be used afterwards. */
  finish(): Uint8Array {
    return viewOf(this.buffer.buffer, this.buffer.byteOffset, this.length)
  }

  /** A copy of exactly the bytes written. The writer is then empty and may be used again. */
  take(): Uint8Array {
    const copy = Buffer.allocUnsafe(this.length)
    if (this.length > 2 * SHORT) copy.set(this.finish())
    else for (let i = 0; i < this.length; i++) copy[i] = this.buffer[i]!
    this.length = 0
    return copy
  }

  private reserve(more: number): void {
    if (this.length + more > this.buffer.length) this.grow(more)
  }

  private grow(more: number): void {
    const larger = Buffer.allocUnsafe(Math.max(2 * this.buffer.length, this.length + more + 128))
    this.buffer.copy(larger, 0, 0, this.length)
    this.buffer = larger
  }
}

const MAX_SPARE_BYTES = 2 * 1024 * 1024
/** A new writer would outgrow several buffers for a long message, and leave the last half empty. */
let spareWriter: Writer | undefined

/** Lent, because a getter can start a second encoding in the middle of one. */
export function borrowWriter(): Writer {
  const writer = spareWriter ?? new Writer(1024)
  spareWriter = undefined
  return writer
}

/** Takes a borrowed writer back, and gives the bytes written. */
export function returnWriter(writer: Writer): Uint8Array {
  if (writer.length > MAX_SPARE_BYTES) return writer.finish()
  // Emptied first: a call that runs out of stack here must not leave its bytes to the next.
  const bytes = writer.take()
  spareWriter = writer
  return bytes
}

function isAscii(text: string): boolean {
  for (let i = 0; i < text.length; i++) if (text.charCodeAt(i) > 0x7f) return false
  return true
}

const RECENT_NAMES = new Array<string>(256).fill('')

/** The names of commands, models and groups come again and again, and making a string is a call into the runtime. */
function shortAscii(buffer: Buffer, start: number, end: number): string | undefined {
  let hash = 0
  let bits = 0
  for (let at = start; at < end; at++) {
    hash = (hash * 31 + buffer[at]!) & 0xff
    bits |= buffer[at]!
  }
  if (bits > 0x7f) return undefined
  const recent = RECENT_NAMES[hash]!
  let isSame = recent.length === end - start
  for (let at = start; isSame && at < end; at++) isSame = recent.charCodeAt(at - start) === buffer[at]
  return isSame ? recent : (RECENT_NAMES[hash] = buffer.toString('latin1', start, end))
}

/** Reads what a {@link Writer} wrote, and throws {@link MalformedError} on any other bytes. */
export class Reader {
  offset = 0
  private readonly buffer: Buffer
  /** Looking it up is a call into the runtime, so it is done at most once. */
  private memory: ArrayBufferLike | undefined

  constructor(bytes: Uint8Array) {
    this.buffer = asBuffer(bytes)
  }

  get remaining(): number {
    return this.buffer.length - this.offset
  }

  byte(): number {
    return this.buffer[this.skip(1)]!
  }

  uint(): number {
    const first = this.buffer[this.offset]!
    if (first < 0x80) {
      this.offset++
      return first
    }
    return this.longUint()
  }

  private longUint(): number {
    let value = 0
    for (let scale = 1; scale <= 2 ** 49; scale *= 0x80) {
      const byte = this.byte()
      value += (byte & 0x7f) * scale
      if (byte >= 0x80) continue
      if (byte === 0 && scale > 1) throw new MalformedError('an integer is padded')
      if (value <= Number.MAX_SAFE_INTEGER) return value
      break
    }
    throw new MalformedError('an integer is too large')
  }

  /** A count of things that take at least a byte each, so it cannot exceed what is left. */
  count(limit: number): number {
    const count = this.uint()
    if (count > limit) throw new MalformedError(`a length of ${count} is over the limit of ${limit}`)
    if (count > this.remaining) throw new MalformedError('a length runs past the end')
    return count
  }

  float(): number {
    return this.buffer.readDoubleBE(this.skip(8))
  }

  /** A view of the input, not a copy. */
  raw(length: number): Uint8Array {
    const { buffer } = this
    return viewOf((this.memory ??= buffer.buffer), buffer.byteOffset + this.skip(length), length)
  }

  /** As {@link raw}, in memory of its own. */
  copy(length: number): Uint8Array {
    if (length > 2 * SHORT) return copyBytes(this.raw(length))
    const { buffer } = this
    const start = this.skip(length)
    const copy = new Uint8Array(length)
    for (let i = 0; i < length; i++) copy[i] = buffer[start + i]!
    return copy
  }

  /** Moves past `expected` if the input goes on with it. */
  accept(expected: Uint8Array): boolean {
    const { buffer, offset } = this
    const { length } = expected
    if (length > buffer.length - offset) return false
    for (let i = 0; i < length; i++) if (buffer[offset + i] !== expected[i]) return false
    this.offset += length
    return true
  }

  bytes(limit: number): Uint8Array {
    return this.raw(this.count(limit))
  }

  binary(limit: number): string {
    return this.buffer.toString('latin1', this.skip(this.count(limit)), this.offset)
  }

  utf8(limit: number): string {
    const start = this.skip(this.count(limit))
    const name = this.offset - start <= SHORT ? shortAscii(this.buffer, start, this.offset) : undefined
    if (name !== undefined) return name
    const text = this.buffer.toString('utf8', start, this.offset)
    if (text.includes('\ufffd') && !Buffer.from(text).equals(this.buffer.subarray(start, this.offset))) {
      throw new MalformedError('a string is not UTF-8')
    }
    return text
  }

  /** Moves past `length` bytes and returns where they start. */
  skip(length: number): number {
    const start = this.offset
    if (length > this.buffer.length - start) throw new MalformedError('the input ends early')
    this.offset = start + length
    return start
  }

  end(): void {
    if (this.remaining > 0) throw new MalformedError('bytes are left over')
  }
}

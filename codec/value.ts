/**
 * The encoding of application values: arguments, results and what tables hold.
 *
 * General-purpose formats have several encodings for one value, or rewrite `__proto__`, `-0` and
 * lone surrogates. Replicas compare these bytes, so here each value has one encoding and comes back
 * exactly as it went in. Objects, maps and sets keep their insertion order.
 */
import { ByzgroveError, listFor } from '../base/index.js'
import { asBuffer, borrowWriter, Reader, returnWriter, type Writer } from './bytes.js'
import { MalformedError } from './malformed.js'

export const VALUE_LIMITS = {
  bytes: 1024 * 1024,
  depth: 64,
  /** Arrays, objects and the like cost far more heap than the two bytes that can name one. */
  objects: 131_072,
  bigintBytes: 4096,
} as const

enum Tag {
  Undefined,
  Null,
  False,
  True,
  Natural,
  Negative,
  Float,
  NotANumber,
  BigNatural,
  BigNegative,
  Utf8,
  Utf16,
  Bytes,
  Date,
  Array,
  Object,
  Map,
  Set,
  // Only in the exact form.
  Buffer,
  BareObject,
}

/**
 * In the *exact* form a `Buffer`, and an object without a prototype, come back as such. The *plain* form is that of
 * protocol level 1, in which they come back as a `Uint8Array` and a plain object. Either writes an instance of any
 * other subclass of `Array`, `Date` or `Uint8Array` as its base class. The *strict* form is the exact one, but refuses those.
 */
export type ValueForm = 'plain' | 'exact' | 'strict'

const BASE_PROTOTYPES = new Set<unknown>(
  [Array, Date, Uint8Array, Buffer, Object, Map, Set].map((type): unknown => type.prototype),
)

const LONE_SURROGATE = /\p{Surrogate}/u
const isInteger = (value: number): boolean => Number.isSafeInteger(value) && !Object.is(value, -0)

export const hasLoneSurrogate = (text: string): boolean => LONE_SURROGATE.test(text)

/** Thrown from deep in a value. Each container adds its step to the path on the way out. */
class Unencodable extends Error {
  path = ''
}

function tooLarge(name: string, limit: string): ByzgroveError {
  return new ByzgroveError('too-large', `${name} is over the limit of ${limit}`)
}

class Encoder {
  private objects = 0

  constructor(
    private readonly writer: Writer,
    private readonly name: string,
    private readonly form: ValueForm,
  ) {}

  write(value: unknown, depth: number): void {
    const { writer } = this
    if (typeof value === 'string') this.string(value)
    else if (typeof value === 'number') this.number(value)
    else if (value === undefined) writer.byte(Tag.Undefined)
    else if (value === null) writer.byte(Tag.Null)
    else if (typeof value === 'boolean') writer.byte(value ? Tag.True : Tag.False)
    else if (typeof value === 'bigint') this.bigint(value)
    else if (typeof value === 'object') this.object(value, depth + 1)
    else throw new Unencodable(`is a ${typeof value}`)
    this.checkRoom(0)
  }

  private checkRoom(more: number): void {
    if (this.writer.length + more > VALUE_LIMITS.bytes)
      throw tooLarge(this.name, `${VALUE_LIMITS.bytes} bytes`)
  }

  private string(value: string): void {
    this.checkRoom(value.length)
    const illFormed = hasLoneSurrogate(value)
    this.writer.byte(illFormed ? Tag.Utf16 : Tag.Utf8)
    if (illFormed) this.writer.bytes(Buffer.from(value, 'utf16le'))
    else this.writer.utf8(value)
  }

  private number(value: number): void {
    if (Number.isNaN(value)) return this.writer.byte(Tag.NotANumber)
    if (isInteger(value)) {
      this.writer.byte(value < 0 ? Tag.Negative : Tag.Natural)
      return this.writer.uint(Math.abs(value))
    }
    this.writer.byte(Tag.Float)
    this.writer.float(value)
  }

  private bigint(value: bigint): void {
    const digits = value === 0n ? '' : (value < 0n ? -value : value).toString(16)
    if (digits.length > 2 * VALUE_LIMITS.bigintBytes) {
      throw tooLarge(`A bigint in ${this.name}`, `${VALUE_LIMITS.bigintBytes} bytes`)
    }
    this.writer.byte(value < 0n ? Tag.BigNegative : Tag.BigNatural)
    this.writer.bytes(Buffer.from(digits.length % 2 ? `0${digits}` : digits, 'hex'))
  }

  private object(value: object, depth: number): void {
    const { writer } = this
    if (depth > VALUE_LIMITS.depth)
      throw new Unencodable(`is circular, or nested over ${VALUE_LIMITS.depth} deep`)
    if (++this.objects > VALUE_LIMITS.objects) throw tooLarge(this.name, `${VALUE_LIMITS.objects} objects`)
    if (this.form === 'strict' && !BASE_PROTOTYPES.has(Object.getPrototypeOf(value) ?? Object.prototype))
      throw new Unencodable('is an instance of a class')
    if (Array.isArray(value)) {
      writer.byte(Tag.Array)
      writer.uint(value.length)
      for (let i = 0; i < value.length; i++) this.child(value[i], depth, i)
      return
    }
    const prototype: unknown = Object.getPrototypeOf(value)
    if (prototype === Object.prototype || prototype === null) {
      const names = Object.keys(value)
      writer.byte(prototype === null && this.form !== 'plain' ? Tag.BareObject : Tag.Object)
      writer.uint(names.length)
      for (const name of names) {
        this.string(name)
        this.child((value as Record<string, unknown>)[name], depth, name)
      }
    } else if (value instanceof Uint8Array) {
      this.checkRoom(value.length)
      const isBuffer = prototype !== Uint8Array.prototype && this.form !== 'plain' && Buffer.isBuffer(value)
      writer.byte(isBuffer ? Tag.Buffer : Tag.Bytes)
      writer.bytes(value)
    } else if (value instanceof Date) {
      writer.byte(Tag.Date)
      this.number(value.getTime())
    } else if (prototype === Map.prototype) {
      writer.byte(Tag.Map)
      writer.uint((value as Map<unknown, unknown>).size)
      let index = 0
      for (const [key, item] of value as Map<unknown, unknown>) {
        this.child(key, depth, index)
        this.child(item, depth, typeof key === 'string' ? key : index)
        index++
      }
    } else if (prototype === Set.prototype) {
      writer.byte(Tag.Set)
      writer.uint((value as Set<unknown>).size)
      let index = 0
      for (const item of value as Set<unknown>) this.child(item, depth, index++)
    } else {
      // Bundlers rename classes, and this text is compared between replicas, so it names no class.
      throw new Unencodable(value instanceof Promise ? 'is a promise' : 'is an instance of a class')
    }
  }

  private child(value: unknown, depth: number, step: string | number): void {
    try {
      this.write(value, depth)
    } catch (error) {
      if (error instanceof Unencodable) {
        const plain = typeof step === 'string' && /^[A-Za-z_$][\w$]*$/.test(step)
        error.path = (plain ? `.${step}` : `[${JSON.stringify(step)}]`) + error.path
      }
      throw error
    }
  }
}

/** Encodes a value. `name` starts the path in the error for one that cannot be encoded. */
export function encodeValue(value: unknown, name = 'value', form: ValueForm = 'plain'): Uint8Array {
  const writer = borrowWriter()
  try {
    new Encoder(writer, name, form).write(value, 0)
    return returnWriter(writer)
  } catch (error) {
    if (!(error instanceof Unencodable)) throw error
    throw new ByzgroveError(
      'unsupported-value',
      `${name}${error.path.slice(0, 200)} ${error.message}. Use null, undefined, booleans, numbers, ` +
        'bigints, strings, Uint8Array, Date, arrays, plain objects, Map or Set.',
    )
  }
}

function expect(condition: boolean, what: string): asserts condition {
  if (!condition) throw new MalformedError(`${what} is not in canonical form`)
}

type Fields = Record<string, unknown>

class Decoder {
  private objects = 0

  constructor(
    private readonly reader: Reader,
    private readonly form: ValueForm,
  ) {}

  read(depth: number): unknown {
    const tag: Tag = this.reader.byte()
    switch (tag) {
      case Tag.Undefined:
        return undefined
      case Tag.Null:
        return null
      case Tag.False:
      case Tag.True:
        return tag === Tag.True
      case Tag.Natural:
      case Tag.Negative:
      case Tag.Float:
      case Tag.NotANumber:
        return this.number(tag)
      case Tag.BigNatural:
      case Tag.BigNegative:
        return this.bigint(tag === Tag.BigNegative)
      case Tag.Utf8:
      case Tag.Utf16:
        return this.string(tag)
      default:
        if (depth >= VALUE_LIMITS.depth) throw new MalformedError('a value is nested too deeply')
        if (++this.objects > VALUE_LIMITS.objects) throw new MalformedError('a value holds too many objects')
        return this.object(tag, depth + 1)
    }
  }

  private number(tag: Tag): number {
    if (tag === Tag.Natural) return this.reader.uint()
    if (tag === Tag.NotANumber) return NaN
    expect(tag === Tag.Negative || tag === Tag.Float, 'a number')
    const value = tag === Tag.Negative ? -this.reader.uint() : this.reader.float()
    expect(tag === Tag.Negative ? value < 0 : !isInteger(value) && !Number.isNaN(value), 'a number')
    return value
  }

  private bigint(negative: boolean): bigint {
    const digits = asBuffer(this.reader.bytes(VALUE_LIMITS.bigintBytes))
    expect(digits.length === 0 ? !negative : digits[0] !== 0, 'a bigint')
    const magnitude = BigInt(`0x0${digits.toString('hex')}`)
    return negative ? -magnitude : magnitude
  }

  private string(tag: Tag): string {
    if (tag === Tag.Utf8) return this.reader.utf8(VALUE_LIMITS.bytes)
    expect(tag === Tag.Utf16, 'a string')
    const units = asBuffer(this.reader.bytes(VALUE_LIMITS.bytes))
    const value = units.toString('utf16le')
    expect(units.length % 2 === 0 && hasLoneSurrogate(value), 'a string')
    return value
  }

  private object(tag: Tag, depth: number): unknown {
    if (tag > (this.form === 'plain' ? Tag.Set : Tag.BareObject))
      throw new MalformedError('a value is of an unknown type')
    if (tag === Tag.Bytes || tag === Tag.Buffer) {
      const bytes = this.reader.copy(this.reader.count(VALUE_LIMITS.bytes))
      return tag === Tag.Buffer ? asBuffer(bytes) : bytes
    }
    if (tag === Tag.Date) {
      const time = this.number(this.reader.byte())
      const date = new Date(time)
      expect(Object.is(date.getTime(), time), 'a date')
      return date
    }
    const count = this.reader.count(VALUE_LIMITS.bytes)
    if (tag === Tag.Object) return this.record({}, count, depth)
    if (tag === Tag.BareObject) return this.record(Object.create(null) as Fields, count, depth)
    if (tag === Tag.Map) {
      const map = new Map<unknown, unknown>()
      for (let i = 0; i < count; i++) map.set(this.member(depth), this.read(depth))
      expect(map.size === count, 'a map')
      return map
    }
    if (tag === Tag.Set) {
      const set = new Set<unknown>()
      for (let i = 0; i < count; i++) set.add(this.member(depth))
      expect(set.size === count, 'a set')
      return set
    }
    const items = listFor<unknown>(count)
    for (let i = 0; i < count; i++) items[i] = this.read(depth)
    return items
  }

  /** A key of a map or an item of a set. Both turn -0 into 0, so no encoder writes it. */
  private member(depth: number): unknown {
    const value = this.read(depth)
    expect(!Object.is(value, -0), 'a key')
    return value
  }

  private record(record: Fields, count: number, depth: number): Fields {
    const names: string[] = []
    for (let i = 0; i < count; i++) {
      const name = this.string(this.reader.byte())
      const value = this.read(depth)
      names.push(name)
      if (name !== '__proto__') record[name] = value
      else
        Object.defineProperty(record, name, { value, enumerable: true, writable: true, configurable: true })
    }
    // Catches repeated names, and integer-like names out of the order JavaScript lists them in.
    const listed = Object.keys(record)
    expect(listed.length === count && listed.every((name, i) => name === names[i]), 'an object')
    return record
  }
}

/** Decodes a value into memory of its own. Throws `MalformedError` unless the bytes are canonical. */
export function decodeValue(bytes: Uint8Array, form: ValueForm = 'exact'): unknown {
  if (bytes.length > VALUE_LIMITS.bytes) throw new MalformedError('a value is too large')
  const reader = new Reader(bytes)
  const value = new Decoder(reader, form).read(0)
  reader.end()
  return value
}

/** The same value in the plain form, for a party that reads no other. */
export const inPlainForm = (bytes: Uint8Array): Uint8Array => encodeValue(decodeValue(bytes))

/**
 * Describes a message once and derives its type, encoder and decoder. Every length has a limit, and
 * a decoder accepts exactly the bytes its encoder writes, so equal values have equal digests.
 */
import { assert, listFor, NONE } from '../base/index.js'
import { borrowWriter, fromHex, NO_BYTES, Reader, returnWriter, toHex, type Writer } from './bytes.js'
import { MalformedError } from './malformed.js'

export interface Codec<T> {
  write(writer: Writer, value: T): void
  read(reader: Reader): T
}

export type Infer<C> = C extends Codec<infer T> ? T : never

type Fields = Record<string, Codec<unknown>>
type Struct<F extends Fields> = { [K in keyof F as F[K] extends Added<unknown> ? never : K]: Infer<F[K]> } & {
  [K in keyof F as F[K] extends Added<unknown> ? K : never]?: Infer<F[K]>
}
type Union<V extends Record<string, Fields>> = { [K in keyof V]: { kind: K } & Struct<V[K]> }[keyof V]

export const uint: Codec<number> = {
  write(writer, value) {
    assert(Number.isSafeInteger(value) && value >= 0, 'only safe unsigned integers are encoded')
    writer.uint(value)
  },
  read: (reader) => reader.uint(),
}

export const bool: Codec<boolean> = {
  write: (writer, value) => writer.byte(value ? 1 : 0),
  read(reader) {
    const byte = reader.byte()
    if (byte > 1) throw new MalformedError('a boolean is neither 0 nor 1')
    return byte === 1
  },
}

/** Decodes to a copy: digests and signatures outlive the large frames they arrive in. */
export function fixed(length: number): Codec<Uint8Array> {
  return {
    write(writer, value) {
      assert(value.length === length, 'a fixed-size field has its size')
      writer.raw(value)
    },
    read: (reader) => reader.copy(length),
  }
}

/** `length` bytes on the wire, a hexadecimal string in memory. */
export function hex(length: number): Codec<string> {
  const inner = fixed(length)
  return repeating({
    write: (writer, value) => inner.write(writer, fromHex(value)),
    read: (reader) => toHex(reader.raw(length)),
  })
}

/**
 * The same bytes as `inner`, for a field that is mostly the same from one message to the next. It keeps
 * the last value read and the last written, so values must be small, never changed, and hold no views.
 */
export function repeating<T>(inner: Codec<T>): Codec<T> {
  type Memo = { value: T; encoded: Uint8Array } | undefined
  let written: Memo
  let read: Memo
  return {
    write(writer, value) {
      if (!written || written.value !== value) written = { value, encoded: encode(inner, value) }
      writer.raw(written.encoded)
    },
    read(reader) {
      if (read && reader.accept(read.encoded)) return read.value
      const value = inner.read(reader)
      read = { value, encoded: encode(inner, value) }
      return value
    },
  }
}

export function bytes(limit: number): Codec<Uint8Array> {
  return { write: (writer, value) => writer.bytes(value), read: (reader) => reader.bytes(limit) }
}

/** Like {@link bytes}, for a field that is kept long after the message around it. */
export function ownedBytes(limit: number): Codec<Uint8Array> {
  return {
    write: (writer, value) => writer.bytes(value),
    read(reader) {
      const length = reader.count(limit)
      return length === 0 ? NO_BYTES : reader.copy(length)
    },
  }
}

export function text(limit: number): Codec<string> {
  return { write: (writer, value) => writer.utf8(value), read: (reader) => reader.utf8(limit) }
}

/** A string of one byte per character, such as an encoded key. */
export function binary(limit: number): Codec<string> {
  return { write: (writer, value) => writer.binary(value), read: (reader) => reader.binary(limit) }
}

export function list<T>(item: Codec<T>, limit: number): Codec<readonly T[]> {
  return {
    write(writer, values) {
      assert(values.length <= limit, 'a list is within its limit')
      writer.uint(values.length)
      for (let place = 0; place < values.length; place++) item.write(writer, values[place]!)
    },
    read(reader) {
      const count = reader.count(limit)
      if (count === 0) return NONE
      const values = listFor<T>(count)
      for (let place = 0; place < count; place++) values[place] = item.read(reader)
      return values
    },
  }
}

export function optional<T>(inner: Codec<T>): Codec<T | undefined> {
  return {
    write(writer, value) {
      bool.write(writer, value !== undefined)
      if (value !== undefined) inner.write(writer, value)
    },
    read: (reader) => (bool.read(reader) ? inner.read(reader) : undefined),
  }
}

interface Added<T> extends Codec<T | undefined> {
  readonly isAdded: true
}

/**
 * A last field that a later protocol level has added to a whole message or record. While it is absent, the
 * bytes are those of the earlier level. Nothing may follow it, so it cannot be in a nested struct.
 */
export function added<T>(inner: Codec<T>): Added<T> {
  return {
    isAdded: true,
    write: (writer, value) => (value === undefined ? undefined : inner.write(writer, value)),
    read: (reader) => inner.read(reader),
  }
}

/** No boolean, optional field or value starts with this. */
const INSERTED = Uint8Array.of(0xff)
/** No number starts with this, since it would be padded. */
export const BEFORE_NUMBER = Uint8Array.of(0x80, 0)

/**
 * A field that a later protocol level has put before a boolean, an optional field or a value, or with `BEFORE_NUMBER`
 * before a number. While it is absent, the bytes are those of the earlier level.
 */
export function inserted<T>(inner: Codec<T>, mark = INSERTED): Added<T> {
  return {
    isAdded: true,
    write(writer, value) {
      if (value === undefined) return
      writer.raw(mark)
      inner.write(writer, value)
    },
    read: (reader) => (reader.accept(mark) ? inner.read(reader) : undefined),
  }
}

export const startsWithInserted = (bytes: Uint8Array): boolean => bytes[0] === INSERTED[0]

/**
 * Writes out the code for one shape. A loop shared by all shapes would be several times slower, since the
 * engine could specialise it for none. The names come from our own schemas, and never from input.
 */
function fieldsCodec(fields: Fields, kind?: string): Codec<Record<string, unknown>> {
  const names = Object.keys(fields).map((name) => JSON.stringify(name))
  const tag = kind === undefined ? [] : [`kind: ${JSON.stringify(kind)}`]
  const reads = names.map((name, at) => `${name}: codec${at}.read(reader)`)
  const hasAdded = 'isAdded' in (Object.values(fields).at(-1) ?? {})
  const last = hasAdded ? `if (reader.remaining > 0) value = { ...value, ${reads.pop()} };` : ''
  const source = `return {
    write(writer, value) { ${names.map((name, at) => `codec${at}.write(writer, value[${name}])`).join('; ')} },
    read(reader) { let value = { ${[...tag, ...reads].join(', ')} }; ${last} return value },
  }`
  // eslint-disable-next-line @typescript-eslint/no-implied-eval
  const make = new Function(...names.map((_, at) => `codec${at}`), source) as (
    ...codecs: Codec<unknown>[]
  ) => Codec<Record<string, unknown>>
  return make(...Object.values(fields))
}

/** The fields one after another, in the order written. */
export function struct<F extends Fields>(fields: F): Codec<Struct<F>> {
  return fieldsCodec(fields) as Codec<Struct<F>>
}

/** A tag byte, then that variant's fields. The tag is the variant's place, so new ones go last. */
export function union<V extends Record<string, Fields>>(variants: V): Codec<Union<V>> {
  const tags = new Map(Object.keys(variants).map((kind, tag) => [kind, tag]))
  const codecs = Object.entries(variants).map(([kind, fields]) => fieldsCodec(fields, kind))
  return {
    write(writer, value) {
      const tag = tags.get(value.kind as string)!
      writer.byte(tag)
      codecs[tag]!.write(writer, value)
    },
    read(reader) {
      const codec = codecs[reader.byte()]
      if (!codec) throw new MalformedError('a message is of an unknown kind')
      return codec.read(reader) as Union<V>
    },
  }
}

export function encode<T>(codec: Codec<T>, value: NoInfer<T>): Uint8Array {
  const writer = borrowWriter()
  codec.write(writer, value)
  return returnWriter(writer)
}

export function decode<T>(codec: Codec<T>, input: Uint8Array): T {
  const reader = new Reader(input)
  const value = codec.read(reader)
  reader.end()
  return value
}

/** For bytes from a peer: `undefined` when they are malformed. */
export function tryDecode<T>(codec: Codec<T>, input: Uint8Array): T | undefined {
  return unlessMalformed(() => decode(codec, input))
}

/** Like {@link tryDecode}, for a value that is followed by more. */
export function tryDecodeStart<T>(codec: Codec<T>, input: Uint8Array): T | undefined {
  return unlessMalformed(() => codec.read(new Reader(input)))
}

export function unlessMalformed<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch (error) {
    if (error instanceof MalformedError) return undefined
    throw error
  }
}

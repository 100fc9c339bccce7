/** Stored keys with their values, one after another, so that two lists join by concatenation. */
import { binary, bytes, optional, Reader, struct, VALUE_LIMITS, Writer } from '../codec/index.js'

export type StoredEntry = readonly [key: string, value: Uint8Array | undefined]

const entryCodec = struct({ key: binary(2048), value: optional(bytes(VALUE_LIMITS.bytes)) })

export function encodeEntries(entries: Iterable<StoredEntry>): Uint8Array {
  const writer = new Writer(64)
  for (const entry of entries) entryCodec.write(writer, { key: entry[0], value: entry[1] })
  return writer.finish()
}

export function decodeEntries(encoded: Uint8Array): StoredEntry[] {
  const reader = new Reader(encoded)
  const entries: StoredEntry[] = []
  while (reader.remaining > 0) {
    const { key, value } = entryCodec.read(reader)
    entries.push([key, value])
  }
  return entries
}

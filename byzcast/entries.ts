/** Stored keys with their values, one after another, so that two lists join by concatenation. */
import { appended, NONE } from '../base/index.js'
import { binary, bytes, optional, Reader, struct, VALUE_LIMITS, Writer } from '../codec/index.js'

export type StoredEntry = readonly [key: string, value: Uint8Array | undefined]

export type Writes = Iterable<StoredEntry>

const entryCodec = struct({ key: binary(2048), value: optional(bytes(VALUE_LIMITS.bytes)) })

export function encodeEntries(entries: Iterable<StoredEntry>): Uint8Array {
  const writer = new Writer(64)
  for (const entry of entries) entryCodec.write(writer, { key: entry[0], value: entry[1] })
  return writer.finish()
}

export function decodeEntries(encoded: Uint8Array): readonly StoredEntry[] {
  const reader = new Reader(encoded)
  let entries: StoredEntry[] | undefined
  while (reader.remaining > 0) {
    const { key, value } = entryCodec.read(reader)
    entries = appended(entries, [key, value])
  }
  return entries ?? NONE
}

export function where(writes: Writes, wanted: (key: string) => boolean): readonly StoredEntry[] {
  let entries: StoredEntry[] | undefined
  for (const entry of writes) if (wanted(entry[0])) entries = appended(entries, entry)
  return entries ?? NONE
}

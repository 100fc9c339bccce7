import { type Codec, equalBytes, tryDecode, Writer } from '../codec/index.js'
import { DIGEST_BYTES, digestOf } from './digest.js'

const RECORD_FORMAT = 1
const LENGTH_BYTES = 4
const HEADER_BYTES = LENGTH_BYTES + DIGEST_BYTES

/** A record for a disk: its whole length in four bytes, a digest of the rest, the format, the value. */
export function sealRecord<T>(codec: Codec<T>, value: NoInfer<T>, sizeHint = 256): Uint8Array {
  const writer = new Writer(HEADER_BYTES + sizeHint)
  writer.raw(new Uint8Array(HEADER_BYTES))
  writer.byte(RECORD_FORMAT)
  codec.write(writer, value)
  const record = writer.finish() as Buffer
  record.writeUInt32BE(record.length)
  record.set(digestOf(record.subarray(HEADER_BYTES)), LENGTH_BYTES)
  return record
}

/** The value in a record, or `undefined` if the record is not whole. */
export function openRecord<T>(codec: Codec<T>, record: Uint8Array): T | undefined {
  if (record.length <= HEADER_BYTES || declaredLength(record) !== record.length) return undefined
  if (!isIntact(record) || record[HEADER_BYTES] !== RECORD_FORMAT) return undefined
  return tryDecode(codec, record.subarray(HEADER_BYTES + 1))
}

/** Whether a record was cut short, as by a crash during its write, and not altered afterwards. */
export function isTornRecord(record: Uint8Array): boolean {
  // A whole record with a damaged length still matches its digest.
  return record.length <= HEADER_BYTES || (declaredLength(record) > record.length && !isIntact(record))
}

/** Whether a damaged record was once `whole`: it still has its digest, or still has its value. */
export const isRemnantOf = (damaged: Uint8Array, whole: Uint8Array): boolean =>
  equalBytes(damaged.subarray(LENGTH_BYTES, HEADER_BYTES), whole.subarray(LENGTH_BYTES, HEADER_BYTES)) ||
  equalBytes(damaged.subarray(HEADER_BYTES), whole.subarray(HEADER_BYTES))

const declaredLength = (record: Uint8Array): number =>
  new DataView(record.buffer, record.byteOffset).getUint32(0)

const isIntact = (record: Uint8Array): boolean =>
  equalBytes(digestOf(record.subarray(HEADER_BYTES)), record.subarray(LENGTH_BYTES, HEADER_BYTES))

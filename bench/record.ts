/** A value of the key-value workloads. It names its key's index and its write, so a reader can check it. */
export function makeRecord(bytes: number, index: number, stamp: number): Uint8Array {
  const record = new Uint8Array(bytes)
  for (let at = 0; at < 4; at++) {
    record[at] = index >>> (8 * at)
    record[4 + at] = stamp >>> (8 * at)
  }
  return record
}

const wordAt = (bytes: Uint8Array, at: number): number =>
  (bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24)) >>> 0

export const indexOf = (record: Uint8Array): number => wordAt(record, 0)
export const stampOf = (record: Uint8Array): number => wordAt(record, 4)

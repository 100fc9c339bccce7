/** About what the engine spends on an object, on each of its fields or elements, and on each entry of a map or set. */
const BYTES = { object: 32, field: 8, entry: 32 } as const

/**
 * The bytes that can be reached from an object. It is the same on every machine, which the heap's own size is not. It
 * cannot see into closures, and so it stops at a replica's ports.
 */
export function bytesHeldBy(root: object): number {
  const seen = new Set<unknown>([root])
  let bytes = 0
  const hold = (value: unknown): void => {
    if (typeof value === 'string') bytes += value.length
    else if (typeof value === 'object' && value !== null) seen.add(value)
  }
  // A set's iterator also visits what is added meanwhile.
  for (const object of seen) {
    bytes += BYTES.object
    if (ArrayBuffer.isView(object)) bytes += object.byteLength
    else if (object instanceof Map || object instanceof Set) {
      bytes += BYTES.entry * object.size
      object.forEach((value: unknown, key: unknown) => {
        hold(value)
        if (key !== value) hold(key)
      })
    } else {
      const values: unknown[] = Array.isArray(object) ? object : Object.values(object as object)
      bytes += BYTES.field * values.length
      values.forEach(hold)
    }
  }
  return bytes
}

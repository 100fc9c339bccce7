import type { Random } from '../world/index.js'

export function flipBit(bytes: Uint8Array, random: Random): Uint8Array {
  const copy = Uint8Array.from(bytes.length > 0 ? bytes : [0])
  copy[random.below(copy.length)]! ^= 1 << random.below(8)
  return copy
}

/** A copy of a decoded message with one field changed. */
export function mutate<T>(value: T, random: Random): T {
  return mutated(value, random) as T
}

function mutated(value: unknown, random: Random): unknown {
  if (typeof value === 'number')
    return Math.max(0, random.pick([0, value - 1, value + 1, value + 4, 2 ** 31, 2 ** 53 - 1]))
  if (typeof value === 'boolean') return !value
  if (typeof value === 'string') return random.pick(['', '__proto__', 'g0', 'g1'])
  if (value instanceof Uint8Array) return flipBit(value, random)
  if (Array.isArray(value)) {
    const [items, at] = [value as unknown[], random.below(value.length)]
    if (items.length === 0) return items
    return random.pick([
      items.toSpliced(at, 1),
      [...items, items[at]],
      items.with(at, mutated(items[at], random)),
    ])
  }
  if (typeof value !== 'object' || value === null) return value
  const fields = Object.entries(value as Record<string, unknown>).filter(([name]) => name !== 'kind')
  if (fields.length === 0) return value
  const [name, field] = random.pick(fields)
  return { ...value, [name]: mutated(field, random) }
}

import { ByzgroveError } from '../../base/index.js'
import { toHex } from '../../codec/index.js'

const MAX_DEPTH = 200

/** Text that is equal exactly for deeply equal plain data. Throws on anything else. */
export function canonical(value: unknown, depth = 0): string {
  if (typeof value === 'string') return JSON.stringify(value)
  if (typeof value === 'number') return Object.is(value, -0) ? '-0' : String(value)
  if (typeof value === 'bigint') return `${value}n`
  if (value === null || value === undefined || typeof value === 'boolean') return String(value)
  if (depth > MAX_DEPTH) throw notPlain('a value that contains itself or is nested too deeply')
  const inner = (item: unknown): string => canonical(item, depth + 1)
  if (Array.isArray(value)) return `[${Array.from(value, inner).join()}]`
  if (value instanceof Map) {
    const entries: string[] = []
    for (const [key, item] of value) entries.push(`${inner(key)}:${inner(item)}`)
    return `Map{${entries.sort().join()}}`
  }
  if (value instanceof Set) return `Set{${Array.from(value, inner).sort().join()}}`
  if (value instanceof Uint8Array) return `Bytes{${toHex(value)}}`
  if (value instanceof Date) return `Date{${value.getTime()}}`
  const prototype: unknown = Object.getPrototypeOf(value)
  // An instance may keep private fields, and two that look alike here could then behave differently.
  if (prototype !== Object.prototype && prototype !== null) {
    throw notPlain(`an instance of ${value.constructor.name}`)
  }
  const fields = Object.entries(value).map(([key, item]) => `${JSON.stringify(key)}:${inner(item)}`)
  return `{${fields.sort().join()}}`
}

function notPlain(what: string): ByzgroveError {
  const remedy = 'Use plain data, or give the model `fingerprint` for states and `matches` for outputs.'
  return new ByzgroveError('bad-model', `The checker cannot compare ${what}. ${remedy}`)
}

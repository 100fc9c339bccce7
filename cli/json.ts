/** Between the command line's JSON and an application's values. */

/** JSON if it is JSON, and otherwise the text itself. A whole number too large to be exact is a bigint. */
export function parseArgument(text: string): unknown {
  if (/^-?[1-9]\d*$/.test(text) && !Number.isSafeInteger(Number(text))) return BigInt(text)
  try {
    return JSON.parse(text)
  } catch {
    return text
  }
}

// JSON leaves these bare, and a terminal would act on some of them.
const quoted = (text: string): string =>
  JSON.stringify(text).replace(
    /[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )

/** One line of JSON. A set becomes an array, bytes base64, and a map an object or else an array of pairs. */
export function formatJson(value: unknown): string {
  if (value === undefined || value === null) return 'null'
  if (typeof value === 'string') return quoted(value)
  if (typeof value === 'number') return Number.isFinite(value) ? String(value) : `"${value}"`
  if (typeof value === 'bigint' || typeof value === 'boolean') return String(value)
  if (value instanceof Date) return JSON.stringify(value)
  if (value instanceof Uint8Array) return `"${Buffer.from(value).toString('base64')}"`
  const isPairs = value instanceof Map && [...value.keys()].some((key) => typeof key !== 'string')
  if (Array.isArray(value) || value instanceof Set || isPairs) {
    return `[${Array.from(value as Iterable<unknown>, formatJson).join(',')}]`
  }
  const fields = value instanceof Map ? [...(value as Map<string, unknown>)] : Object.entries(value)
  return `{${fields.map(([name, field]) => `${quoted(name)}:${formatJson(field)}`).join(',')}}`
}

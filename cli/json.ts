/** Between the command line's JSON and an application's values. */
import { compareNumber, isInteger, parse, splitNumber } from 'lossless-json'
import { ByzgroveError } from '../base/index.js'
import { quote } from '../config/problems.js'

/** The most digits that `toPrecision` gives. */
const MAX_PRECISION = 100

/** Programs print a double with as few digits as name it, or with more: 0.1 or 0.10000000000000001. */
function isPrintOf(value: number, text: string): boolean {
  if (!Number.isFinite(value)) return false
  if (compareNumber(text, String(value)) === 0) return true
  const precision = Math.min(splitNumber(text).digits.length, MAX_PRECISION)
  return compareNumber(text, value.toPrecision(precision)) === 0
}

function exactNumber(text: string): number | bigint {
  const value = Number(text)
  if (isInteger(text)) return Number.isSafeInteger(value) ? value : BigInt(text)
  if (isPrintOf(value, text)) return value
  throw new ByzgroveError(
    'inexact-number',
    `The number ${quote(text)} would become ${value}. Round it, or pass it as text, in double quotes.`,
  )
}

function refuseRepeat({ key }: { key: string }): never {
  throw new ByzgroveError('duplicate-field', `The field ${quote(key)} has two values. Remove one.`)
}

/**
 * Reads JSON without changing a number: a whole one too large to be exact is a bigint, and any other that
 * would lose digits is refused. Throws a `SyntaxError` if the text is not JSON, and else a `ByzgroveError`.
 */
export function parseJson(text: string, repeatedField: 'last-wins' | 'refuse'): unknown {
  // Text such as 1e400x is not JSON at all, which must be known before its number is refused.
  JSON.parse(text)
  try {
    return parse(text, null, {
      parseNumber: exactNumber,
      onDuplicateKey: repeatedField === 'refuse' ? refuseRepeat : ({ newValue }) => newValue,
    })
  } catch (error) {
    throw error instanceof RangeError
      ? new ByzgroveError('too-large', 'The JSON is nested too deeply.')
      : error
  }
}

/** JSON if it is JSON, and otherwise the text itself. */
export function parseArgument(text: string): unknown {
  try {
    return parseJson(text, 'last-wins')
  } catch (error) {
    if (error instanceof SyntaxError) return text
    throw error
  }
}

/** The same JSON, with escapes for the characters that it may leave bare and a terminal would act on. */
export const escapeControls = (json: string): string =>
  json.replace(
    /[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )

const quoted = (text: string): string => escapeControls(JSON.stringify(text))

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

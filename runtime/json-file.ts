import type { z } from 'zod'
import { ByzgroveError } from '../base/index.js'
import { decodeText, readBounded } from '../config/text.js'

const MAX_BYTES = 32 * 1024 * 1024

/** Reads a user's JSON file, in any of the encodings that editors and shells save. */
export function readJsonFile<T>(path: string, schema: z.ZodType<T>, what: string): T {
  const text = decodeText(readBounded(path, MAX_BYTES, 'file', 'Check the path.'), path, MAX_BYTES)
  let content: unknown
  try {
    content = JSON.parse(text)
  } catch {
    throw new ByzgroveError('bad-file', `${path} is not JSON, or is cut short. It should be ${what}.`)
  }
  const { data, error } = schema.safeParse(content)
  if (!error) return data
  const { path: field, message } = error.issues[0]!
  throw new ByzgroveError(
    'bad-file',
    `${path} is not ${what} (${field.join('.') || 'the whole'}: ${message}).`,
  )
}

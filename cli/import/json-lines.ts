/** JSON Lines: one object on each line. */
import { ByzgroveError, messageOf } from '../../base/index.js'
import { escapeControls, formatJson, parseJson } from '../json.js'
import {
  ADDED_FIELDS,
  badFile,
  LINE_BREAK,
  MAX_ROW_CHARACTERS,
  type Reader,
  type Reason,
  type Row,
} from './row.js'
import type { Text } from './text.js'

/** In a file of refused rows, this field holds a line that could not be read, as a string. */
const UNREAD_FIELD = 'byzgrove_text'

/** The fields that `asRefused` puts first. */
const ADDED_START = new RegExp(`^\\{(\\s*"(${ADDED_FIELDS.join('|')})":\\s*(\\d+|"([^"\\\\]|\\\\.)*"),?)+`)

function contentOf(json: string): Row['content'] {
  try {
    const value = parseJson(json, 'refuse')
    const isObject = typeof value === 'object' && value !== null && !Array.isArray(value)
    if (isObject) return { value: value as Record<string, unknown> }
    return { code: 'not-an-object', message: 'The line is JSON, but not an object.' }
  } catch (error) {
    if (error instanceof ByzgroveError) return { code: error.code, message: error.message }
    return { code: 'bad-json', message: `The line is not JSON: ${messageOf(error)}` }
  }
}

/** The line without what an earlier import added, or nothing if it has none of that. */
function withoutAdded(json: string, value: Record<string, unknown>): string | undefined {
  if (!ADDED_FIELDS.some((name) => name in value)) return undefined
  const own = Object.entries(value).filter(([name]) => !ADDED_FIELDS.some((added) => added === name))
  const unread = value[UNREAD_FIELD]
  if (own.length === 1 && typeof unread === 'string') return unread.trim()
  // Cutting the text keeps each number as it was written. That fails only if the fields were moved.
  return ADDED_START.test(json) ? json.replace(ADDED_START, '{') : formatJson(new Map(own))
}

function rowOf(line: number, json: string): Row {
  const content = contentOf(json)
  const own = 'value' in content ? withoutAdded(json, content.value) : undefined
  if (own !== undefined) return rowOf(line, own)
  const asRefused = ({ code, message }: Reason): string => {
    const added = [line, code, message].map((value, at) => `"${ADDED_FIELDS[at]}":${formatJson(value)}`)
    const object =
      'value' in content ? escapeControls(json).replace(/[\r\n]/g, ' ') : formatJson({ [UNREAD_FIELD]: json })
    const rest = object.slice(1).trimStart()
    return `{${added.join(',')}${rest === '}' ? '' : ','}${rest}\n`
  }
  return { line, size: json.length, content, asRefused }
}

/** In other JSON, inner lines can be objects too, and must not be taken for rows. */
function checkFirst(path: string, line: number, json: string): void {
  if (json.startsWith('[')) {
    const remedy = 'Write one object on each line, with no brackets around them and no commas between.'
    throw badFile(path, line, `This is a JSON array, not JSON Lines. ${remedy}`)
  }
  if (!json.startsWith('{')) {
    throw badFile(path, line, 'JSON Lines starts with an object. If this is CSV, give --format csv.')
  }
  if (/[{[,:]$/.test(json)) {
    throw badFile(
      path,
      line,
      'This JSON goes on past its line. JSON Lines has one whole object on each line.',
    )
  }
}

async function* rowsOf(text: Text): AsyncGenerator<Row[]> {
  let line = 0
  let isFirst = true
  const rowsIn = (lines: readonly string[]): Row[] =>
    lines.flatMap((each) => {
      line++
      const json = each.trim()
      if (json === '') return []
      if (isFirst) checkFirst(text.path, line, json)
      isFirst = false
      return rowOf(line, json)
    })
  let unfinished = ''
  for await (const piece of text.pieces()) {
    const lines = piece.split(LINE_BREAK)
    lines[0] = unfinished + lines[0]
    unfinished = lines.pop()!
    yield rowsIn(lines)
    if (unfinished.length <= MAX_ROW_CHARACTERS) continue
    if (isFirst && unfinished.startsWith('[')) checkFirst(text.path, line + 1, unfinished)
    throw badFile(
      text.path,
      line + 1,
      'This line goes on for over 8 MiB. JSON Lines has one object on each line.',
    )
  }
  yield rowsIn([unfinished])
}

export function jsonLinesReader(text: Text): Reader {
  return {
    format: 'jsonl',
    settings: [text.encoding],
    notes: [`Reading JSON Lines in ${text.encoding.toUpperCase()}.`],
    refusedHeader: text.encoding === 'utf-8' ? '' : '\ufeff',
    rows: () => rowsOf(text),
  }
}

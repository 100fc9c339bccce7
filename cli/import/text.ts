/** Turns a file's bytes into text, and refuses those that are not text in the encoding. */
import { TextDecoder } from 'node:util'
import { quote } from '../../config/problems.js'
import { UsageError } from '../output.js'
import { badFile, countLineBreaks } from './row.js'
import type { Source } from './source.js'

const SAVE_AS_CSV = 'Save the sheet as "CSV UTF-8", and import that.'

/** By the hexadecimal of their first bytes. */
const OTHER_FILES: readonly (readonly [RegExp, string])[] = [
  [/^504b0304/, `This is a workbook (.xlsx or .ods) or a zip archive. ${SAVE_AS_CSV}`],
  [/^d0cf11e0/, `This is an Excel workbook (.xls). ${SAVE_AS_CSV}`],
  [/^1f8b/, 'This is compressed with gzip. Unpack it first.'],
  [/^(fffe0000|0000feff)/, 'This is UTF-32. Save it as UTF-8.'],
]
const BYTE_ORDER_MARKS = { efbbbf: 'utf-8', fffe: 'utf-16le', feff: 'utf-16be' }

function canonicalName(label: string): string {
  try {
    return new TextDecoder(label).encoding
  } catch {
    throw new UsageError(
      `${quote(label)} is not an encoding. Try utf-8, utf-16le, windows-1252 or shift_jis.`,
    )
  }
}

/** In UTF-16 every digit, delimiter and Latin letter has a zero byte, always on the same side. */
function unmarkedEncoding(head: Buffer): string {
  const zeros = (side: number): number => head.filter((byte, at) => byte === 0 && at % 2 === side).length
  const [first, second] = [zeros(0), zeros(1)]
  if (Math.abs(first - second) <= head.length / 8) return 'utf-8'
  return first > second ? 'utf-16be' : 'utf-16le'
}

export class Text {
  readonly path: string
  readonly encoding: string
  readonly hasByteOrderMark: boolean

  /** A byte order mark overrules `label`, so a file of refused rows can be imported with the same flags. */
  constructor(
    private readonly source: Source,
    private readonly label: string | undefined,
  ) {
    this.path = source.path
    const start = source.head.toString('hex', 0, 4)
    const other = OTHER_FILES.find(([pattern]) => pattern.test(start))
    if (other) throw badFile(this.path, undefined, other[1])
    const given = label === undefined ? undefined : canonicalName(label)
    const marked = Object.entries(BYTE_ORDER_MARKS).find(([mark]) => start.startsWith(mark))?.[1]
    this.hasByteOrderMark = marked !== undefined
    this.encoding = marked ?? given ?? unmarkedEncoding(source.head)
  }

  /** The text from the start of a line on. No piece ends between the halves of a CRLF. */
  async *pieces(fromLine = 1): AsyncGenerator<string> {
    let toSkip = fromLine - 1
    try {
      for await (let piece of this.decoded(true)) {
        if (this.label === undefined && piece.includes('\0')) {
          const remedy =
            'Give its encoding, such as --encoding utf-16le, or --encoding utf-8 if that is meant.'
          throw badFile(
            this.path,
            await this.lineOf('\0'),
            `There is a zero byte, which is rare in text. ${remedy}`,
          )
        }
        for (; toSkip > 0 && piece !== ''; toSkip--) {
          const end = /\r\n|\n|\r/.exec(piece)
          piece = end ? piece.slice(end.index + end[0].length) : ''
          if (!end) break
        }
        if (piece !== '') yield piece
      }
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_ENCODING_INVALID_ENCODED_DATA') throw error
      const remedy = this.hasByteOrderMark
        ? 'The file is damaged, or joins parts in different encodings.'
        : 'Give the encoding, such as --encoding windows-1252 for the plain "CSV" of a Western Excel.'
      const cause = `There are bytes that are not ${this.encoding.toUpperCase()}.`
      throw badFile(this.path, await this.lineOf('\ufffd'), `${cause} ${remedy}`)
    }
  }

  /** At least so many characters from the start of a line on, or else all the rest. */
  async sample(characters: number, fromLine = 1): Promise<{ text: string; isWhole: boolean }> {
    let text = ''
    for await (const piece of this.pieces(fromLine)) {
      if (text.length >= characters) return { text, isWhole: false }
      text += piece
    }
    return { text, isWhole: true }
  }

  private async *decoded(fatal: boolean): AsyncGenerator<string> {
    const decoder = new TextDecoder(this.encoding, { fatal })
    let held = ''
    for await (const chunk of this.source.chunks()) {
      const piece = held + decoder.decode(chunk, { stream: true })
      held = piece.endsWith('\r') ? '\r' : ''
      yield held ? piece.slice(0, -1) : piece
    }
    yield held + decoder.decode()
  }

  private async lineOf(character: string): Promise<number> {
    let line = 1
    for await (const piece of this.decoded(false)) {
      const at = piece.indexOf(character)
      line += countLineBreaks(at < 0 ? piece : piece.slice(0, at))
      if (at >= 0) break
    }
    return line
  }
}

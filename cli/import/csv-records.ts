/** Splits CSV into records, each with the line on which it starts. */
import { CsvError, type Options, parse } from 'csv-parse'
import { parse as parseAtOnce } from 'csv-parse/sync'
import { badFile, countLineBreaks, MAX_ROW_CHARACTERS } from './row.js'
import type { Text } from './text.js'

export interface CsvRecord {
  readonly line: number
  readonly cells: readonly string[]
}

const UNCLOSED = 'A quote opens a cell in this row, and nothing closes it.'
const STRAY_QUOTE =
  'This row has a stray or unclosed quote, so it is unclear where its cells end. ' +
  'Put the whole cell in quotes, with no space before them, and double each quote inside it.'

export const isBlank = (cell: string): boolean => cell.trim() === ''

/** Gathers records. It counts lines itself, since the parser counts a CRLF inside quotes as two. */
class Gatherer {
  readonly options: Options
  private records: CsvRecord[] = []

  constructor(
    delimiter: string,
    /** Where the next record starts. */
    public line: number,
  ) {
    this.options = {
      delimiter,
      record_delimiter: ['\r\n', '\n', '\r'],
      relax_column_count: true,
      on_record: (cells) => {
        if (!cells.every(isBlank)) this.records.push({ line: this.line, cells })
        this.line += linesTakenBy(cells)
        return null
      },
    }
  }

  take(): CsvRecord[] {
    return this.records.splice(0)
  }
}

export const linesTakenBy = (cells: readonly string[]): number =>
  cells.reduce((lines, cell) => lines + countLineBreaks(cell), 1)

/** The first records that are not empty, under a delimiter that may be wrong. Faults of quoting are passed over. */
export function sampleRecords(text: string, delimiter: string, fromLine: number): CsvRecord[] {
  const gatherer = new Gatherer(delimiter, fromLine)
  parseAtOnce(text, { ...gatherer.options, relax_quotes: true, skip_records_with_error: true })
  return gatherer.take()
}

/** Every record that is not empty. Quoting is strict, since a stray quote could swallow the rows after it. */
export async function* readRecords(
  text: Text,
  delimiter: string,
  fromLine: number,
): AsyncGenerator<CsvRecord[]> {
  const gatherer = new Gatherer(delimiter, fromLine)
  // Each error also reaches the callback of the write that caused it.
  const parser = parse(gatherer.options).on('error', () => {})
  const feed = async (piece?: string): Promise<void> => {
    const error = await new Promise<Error | null | void>((resolve) =>
      piece === undefined ? parser.end(resolve) : parser.write(piece, resolve),
    )
    if (!error) return
    if (!(error instanceof CsvError)) throw error
    throw badFile(text.path, gatherer.line, error.code === 'CSV_QUOTE_NOT_CLOSED' ? UNCLOSED : STRAY_QUOTE)
  }
  let unfinished = 0
  for await (const piece of text.pieces(fromLine)) {
    const { line } = gatherer
    await feed(piece)
    unfinished = gatherer.line === line ? unfinished + piece.length : 0
    if (unfinished > MAX_ROW_CHARACTERS) {
      throw badFile(
        text.path,
        line,
        'This row goes on for over 8 MiB. Look for a quote that is never closed.',
      )
    }
    yield gatherer.take()
  }
  await feed()
  yield gatherer.take()
}

/** Finds a CSV file's delimiter and header from its first rows, or says why they are unclear. */
import { quote } from '../../config/problems.js'
import { shellWord, UsageError } from '../output.js'
import { type CsvRecord, isBlank, linesTakenBy, sampleRecords } from './csv-records.js'
import { ADDED_FIELDS, badFile } from './row.js'
import type { Text } from './text.js'

export interface LayoutOptions {
  readonly delimiter?: string
  readonly headerLine?: number
}

/** The start of the file under one delimiter. Empty rows are left out. */
export interface Layout {
  readonly delimiter: string
  readonly titles: readonly CsvRecord[]
  readonly header: CsvRecord
  readonly rows: readonly CsvRecord[]
}

const DELIMITERS = [',', ';', '\t', '|']
const SAMPLE_CHARACTERS = 60_000
/** More lines than this above a header are more likely rows than a title. */
const MAX_TITLES = 10

/** A number, an amount, a date, a time or an email address: what cells hold, and columns are seldom called. */
const isDatum = (cell: string): boolean =>
  cell.length < 200 && /^([-+(\p{Sc}\s]*\d[-\d.,:/'TZ%)\p{Sc}\s]*|\S+@\S+\.\w+)$/u.test(cell)

const holdsData = ({ cells }: CsvRecord): boolean => cells.some(isDatum)
const filled = ({ cells }: CsvRecord): number => cells.filter((cell) => !isBlank(cell)).length
export const extent = ({ cells }: CsvRecord): number => cells.findLastIndex((cell) => !isBlank(cell)) + 1
const hasGap = (above: CsvRecord, below: CsvRecord): boolean =>
  below.line > above.line + linesTakenBy(above.cells)
/** As when a sentence is split at its commas. */
const isSpaced = ({ cells }: CsvRecord): boolean =>
  cells.length > 1 && cells.slice(1).every((cell) => cell.startsWith(' '))

const shareOf = (rows: readonly CsvRecord[], test: (row: CsvRecord) => boolean): number =>
  rows.length === 0 ? 1 : rows.filter(test).length / rows.length

const fitOf = ({ header, rows }: Layout): number =>
  shareOf(rows, (row) => row.cells.length >= extent(header) && extent(row) <= extent(header))

export const delimiterWord = (delimiter: string): string =>
  delimiter === '\t' ? 'tab' : shellWord(delimiter)

function givenDelimiter(flag: string): string {
  if (flag === 'tab' || flag === '\\t') return '\t'
  if (/^[^"\r\n]$/u.test(flag)) return flag
  throw new UsageError(`--delimiter takes one character, such as ';', or the word tab.`)
}

const headedAt = (delimiter: string, records: readonly CsvRecord[], at: number): Layout => ({
  delimiter,
  titles: records.slice(0, at),
  header: records[at]!,
  rows: records.slice(at + 1),
})

/** A table of several columns, if the records are one. A title fills one cell, and a header more. */
function tableIn(delimiter: string, records: readonly CsvRecord[], maxTitles: number): Layout[] {
  const at = records.findIndex((record) => filled(record) > 1)
  if (at < 0 || at > maxTitles) return []
  const layout = headedAt(delimiter, records, at)
  const isLastOfList = at > 0 && layout.rows.length === 0 && !hasGap(records[at - 1]!, layout.header)
  return !isLastOfList && shareOf(layout.rows, ({ cells }) => cells.length > 1) >= 0.5 ? [layout] : []
}

/** Leaves out each reading that another explains away, as semicolons do the commas in `ann;1,50`. */
function likeliest(layouts: readonly Layout[]): readonly Layout[] {
  const tests = [
    ({ header }: Layout): boolean => !holdsData(header),
    ({ rows }: Layout): boolean => rows[0]?.cells.length !== 1,
    (layout: Layout): boolean => fitOf(layout) >= 0.5,
  ]
  const left = tests.reduce((some, test) => (some.some(test) ? some.filter(test) : some), layouts)
  return left.filter(
    (layout) =>
      !left.some((other) => other.header.line < layout.header.line && fitOf(other) >= fitOf(layout)),
  )
}

/** A later record that could as well be the header, if the first of several cells is a title. */
function rivalHeader({ titles, header, rows }: Layout): CsvRecord | undefined {
  const [title, next] = [titles.at(-1), rows[0]]
  if (!next) return undefined
  // One column of names such as `Smith, Ann` looks like a title above a table.
  if (title?.cells.length === 1 && !hasGap(title, header) && isSpaced(header)) return title
  if (isSpaced(header) && !isSpaced(next) && !holdsData(next)) return next
  if (header.cells.length === 1 && hasGap(header, next) && !holdsData(next)) return next
  const early = rows.slice(0, MAX_TITLES)
  if (shareOf(rows, (row) => extent(row) > extent(header)) > 0.5) {
    return early.find((row) => extent(row) > extent(header) && !holdsData(row))
  }
  // After an empty line, words stand over a column of numbers that starts only there.
  return early.find((row, at) => {
    const [above, below] = [rows.slice(0, at), rows.slice(at + 1)]
    if (!hasGap(above.at(-1) ?? header, row) || holdsData(row) || below.length === 0) return false
    return row.cells.some((name, column) => {
      const hasDatum = ({ cells }: CsvRecord): boolean => isDatum(cells[column] ?? '')
      return !isBlank(name) && !above.some(hasDatum) && shareOf(below, hasDatum) > 0.5
    })
  })
}

/** Titles of several cells are still plain to see if the table is wider, and they are prose or stand apart. */
function belowWideTitles(layout: Layout): Layout {
  const { delimiter, titles, header, rows } = layout
  const rival = rivalHeader(layout)
  if (!rival || rival.line < header.line || filled(rival) <= extent(header)) return layout
  const records = [...titles, header, ...rows]
  const lower = headedAt(delimiter, records, records.indexOf(rival))
  const above = lower.titles.at(-1)!
  const isPlain = lower.rows.some(holdsData) && (hasGap(above, rival) || isSpaced(above))
  return isPlain && lower.titles.length <= MAX_TITLES ? lower : layout
}

function checkHeader(path: string, layout: Layout): void {
  const { delimiter, header } = layout
  const shown = ({ line, cells }: CsvRecord): string => `line ${line} (${quote(cells.join(delimiter))})`
  const rival = rivalHeader(layout)
  if (rival) {
    const remedy = `Say which with --header-line ${header.line} or --header-line ${rival.line}.`
    throw badFile(path, undefined, `The header could be ${shown(header)} or ${shown(rival)}. ${remedy}`)
  }
  const datum = header.cells.find(isDatum)
  if (datum === undefined) return
  const remedy = 'Add a line that names the columns, or give the line that does with --header-line.'
  throw badFile(
    path,
    header.line,
    `This should be the header, but ${quote(datum)} looks like data. ${remedy}`,
  )
}

export async function findLayout(text: Text, options: LayoutOptions): Promise<Layout> {
  const { path } = text
  const start = (await text.sample(100)).text
  // Excel reads a first line of `sep=;` as the delimiter. A file of refused rows shows its own.
  const declared = /^"?sep=([^"\r\n])"?[,;\t]*[\r\n]/iu.exec(start)?.[1]
  const ours = new RegExp(`^${ADDED_FIELDS[0]}(.)${ADDED_FIELDS[1]}`, 'u').exec(start)?.[1]
  if (ours !== undefined && (options.headerLine ?? 1) !== 1) {
    throw badFile(path, 1, 'This is the header of a file of refused rows. Leave out --header-line.')
  }
  const headerLine = ours === undefined ? options.headerLine : 1
  const known = options.delimiter === undefined ? (declared ?? ours) : givenDelimiter(options.delimiter)
  const fromLine = headerLine ?? (declared === undefined ? 1 : 2)
  const sample = await text.sample(SAMPLE_CHARACTERS, fromLine)
  const readings = (known === undefined ? DELIMITERS : [known]).map((delimiter) => {
    const records = sampleRecords(sample.text, delimiter, fromLine)
    return { delimiter, records: sample.isWhole || records.length < 2 ? records : records.slice(0, -1) }
  })
  const maxTitles = headerLine === undefined ? MAX_TITLES : 0
  const tables = likeliest(
    readings.flatMap(({ delimiter, records }) => tableIn(delimiter, records, maxTitles)),
  )
  if (tables.length > 1) {
    const choices = tables.map(({ delimiter }) => `--delimiter ${delimiterWord(delimiter)}`).join(' or ')
    throw badFile(path, tables[0]!.header.line, `More than one delimiter fits. Say which with ${choices}.`)
  }
  // With no table there is one column, perhaps beside empty ones.
  const { delimiter, records } =
    readings.find(({ records }) => records[0]?.cells.length !== 1) ?? readings[0]!
  const layout = tables[0] ?? (records.length > 0 ? headedAt(delimiter, records, 0) : undefined)
  if (!layout || (headerLine !== undefined && layout.header.line !== headerLine)) {
    throw badFile(
      path,
      fromLine,
      'There is no header here: the line is empty, or has a quote that is never closed.',
    )
  }
  if (headerLine !== undefined) return layout
  const found = belowWideTitles(layout)
  checkHeader(path, found)
  return found
}

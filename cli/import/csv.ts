/** CSV rows as objects of strings. */
import { plural, printable, quote } from '../../config/problems.js'
import { delimiterWord, extent, findLayout, type Layout, type LayoutOptions } from './csv-layout.js'
import { type CsvRecord, isBlank, readRecords } from './csv-records.js'
import { ADDED_FIELDS, badFile, type Reader, type Reason, type Row } from './row.js'
import type { Text } from './text.js'

/** Our own cells repeat what users and applications wrote, which a spreadsheet or terminal must not act on. */
const inert = (text: string): string => printable(text).replace(/^\s*[-=+@]/, "'$&")

const isAdded = (name: string | undefined): boolean => ADDED_FIELDS.some((added) => added === name)

const TOTALS: Reason = {
  code: 'totals-row',
  message: 'The last row looks like totals. If it is data, import it from the file of refused rows.',
}

class CsvReader implements Reader {
  readonly format = 'csv'
  readonly settings: readonly (string | number)[]
  readonly notes: readonly string[]
  readonly refusedHeader: string
  /** Up to the last column that has one. */
  private readonly names: readonly string[]
  private readonly fields: readonly (readonly [name: string, column: number])[]
  /** The most cells that a row may have, with empty ones at its end. */
  private readonly width: number

  constructor(
    private readonly text: Text,
    private readonly layout: Layout,
  ) {
    const { delimiter, header, rows } = layout
    this.names = header.cells.slice(0, extent(header)).map((name) => name.trim())
    this.fields = this.names.flatMap((name, column) => (name === '' || isAdded(name) ? [] : [[name, column]]))
    const seen = new Set<string>()
    for (const [name] of this.fields) {
      if (seen.has(name))
        throw badFile(text.path, header.line, `Two columns are named ${quote(name)}. Rename one.`)
      seen.add(name)
    }
    // Some programs end every row but the header with a delimiter. In only some rows, one means shifted cells.
    const isPadded = rows.every(
      (row) => row.cells.length > header.cells.length && extent(row) < row.cells.length,
    )
    this.width = header.cells.length + (isPadded ? 1 : 0)
    this.settings = [text.encoding, delimiter, header.line]
    this.notes = [
      `Reading CSV in ${text.encoding.toUpperCase()}, with the delimiter ${delimiterWord(delimiter)}.`,
      ...layout.titles.map(({ line, cells }) => `Line ${line} is a title: ${quote(cells.join(' ').trim())}`),
      `Line ${header.line} names the columns: ${this.fields.map(([name]) => quote(name)).join(', ')}`,
    ]
    // Excel takes a file with no byte order mark for the local code page.
    const mark = text.hasByteOrderMark || text.encoding !== 'utf-8' ? '\ufeff' : ''
    this.refusedHeader = mark + this.lineOf(ADDED_FIELDS, header.cells)
  }

  async *rows(): AsyncGenerator<Row[]> {
    const { delimiter, header } = this.layout
    let last: CsvRecord[] = []
    for await (const batch of readRecords(this.text, delimiter, header.line)) {
      const records = [...last, ...batch.filter(({ line }) => line > header.line)]
      last = records.splice(-1)
      yield records.map((record) => this.rowOf(record))
    }
    yield last.map((record) => this.rowOf(record, this.isTotals(record) ? TOTALS : undefined))
  }

  /** Whoever imports such a row from a file of refused rows means it. */
  private isTotals({ cells }: CsvRecord): boolean {
    const label = cells.find((cell) => !isBlank(cell))!.trim()
    return this.names.length > 1 && !this.names.some(isAdded) && /^((grand )?totals?|sum):?$/i.test(label)
  }

  private rowOf(record: CsvRecord, doubt?: Reason): Row {
    const { line, cells } = record
    const field = ([name, column]: readonly [string, number]): [string, string] => [name, cells[column]!]
    return {
      line,
      size: cells.reduce(
        (size, cell, column) => size + cell.length + (this.names[column]?.length ?? 0) + 1,
        0,
      ),
      content: this.faultOf(record) ?? doubt ?? { value: Object.fromEntries(this.fields.map(field)) },
      asRefused: ({ code, message }) => this.lineOf([String(line), inert(code), inert(message)], cells),
    }
  }

  private faultOf(record: CsvRecord): Reason | undefined {
    const { names } = this
    const { line, cells } = record
    const counts = (): string =>
      `The row has ${plural(cells.length, 'cell')}, for ${plural(names.length, 'column')}.`
    if (cells.length < names.length) return { code: 'short-row', message: counts() }
    if (cells.length > this.width || extent(record) > names.length) {
      return { code: 'long-row', message: `${counts()} A cell that holds the delimiter needs quotes.` }
    }
    const unnamed = names.findIndex((name, column) => name === '' && !isBlank(cells[column]!))
    if (unnamed >= 0) {
      const cause = `Column ${unnamed + 1} has no name, and line ${line} has a value in it.`
      throw badFile(this.text.path, this.layout.header.line, `${cause} Name the column, or remove it.`)
    }
    // Files that were joined keep their headers. In a single column, a cell may well equal the name.
    if (names.length > 1 && names.every((name, column) => name === cells[column]!.trim())) {
      return { code: 'repeated-header', message: 'The row repeats the header.' }
    }
    return undefined
  }

  /** A line of the file of refused rows. What an earlier import added makes way for what this one adds. */
  private lineOf(added: readonly string[], cells: readonly string[]): string {
    const { delimiter } = this.layout
    const quoted = (cell: string): string =>
      /["\r\n,;\t]/.test(cell) || cell.includes(delimiter) ? `"${cell.replaceAll('"', '""')}"` : cell
    const own = cells.filter((_, column) => !isAdded(this.names[column]))
    return `${[...added, ...own].map(quoted).join(delimiter)}\r\n`
  }
}

export async function csvReader(text: Text, options: LayoutOptions): Promise<Reader> {
  return new CsvReader(text, await findLayout(text, options))
}

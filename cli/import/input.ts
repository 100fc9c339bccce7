/** Opens a file of rows, and reads all of it once, so that any fault of the file shows before a row is sent. */
import { extname } from 'node:path'
import { UsageError } from '../output.js'
import type { LayoutOptions } from './csv-layout.js'
import { csvReader } from './csv.js'
import { jsonLinesReader } from './json-lines.js'
import { badFile, type Reader } from './row.js'
import { Source } from './source.js'
import { Text } from './text.js'

export interface InputOptions extends LayoutOptions {
  readonly format?: Reader['format']
  readonly encoding?: string
}

export interface Input {
  readonly path: string
  readonly digest: string
  readonly reader: Reader
  readonly rowCount: number
}

function formatOf(path: string, start: string): Reader['format'] {
  const extension = extname(path).toLowerCase()
  if (['.jsonl', '.ndjson', '.json'].includes(extension)) return 'jsonl'
  if (/^<(\?xml|!doctype|html|table)/i.test(start)) {
    throw badFile(
      path,
      undefined,
      'This is HTML or XML. Open it in a spreadsheet, and save it as "CSV UTF-8".',
    )
  }
  if (!/^(\[\s*)?\{\s*["}]/.test(start)) return 'csv'
  if (!['.csv', '.tsv'].includes(extension)) return 'jsonl'
  const remedy = 'Say which it is with --format jsonl or --format csv.'
  throw badFile(path, undefined, `This is named as CSV, but starts as JSON. ${remedy}`)
}

async function readerOf(text: Text, options: InputOptions): Promise<Reader> {
  const sample = await text.sample(100)
  const start = sample.text.trimStart()
  if (start === '' && sample.isWhole) throw badFile(text.path, undefined, 'The file is empty.')
  if ((options.format ?? formatOf(text.path, start)) === 'csv') return csvReader(text, options)
  if (options.delimiter !== undefined || options.headerLine !== undefined) {
    throw new UsageError(
      `--delimiter and --header-line need --format csv, since ${text.path} is read as JSON Lines.`,
    )
  }
  return jsonLinesReader(text)
}

export async function withInput<T>(
  path: string,
  options: InputOptions,
  use: (input: Input) => Promise<T>,
): Promise<T> {
  const source = await Source.open(path)
  try {
    const reader = await readerOf(new Text(source, options.encoding), options)
    let rowCount = 0
    for await (const rows of reader.rows()) rowCount += rows.length
    return await use({ path, digest: source.digest, reader, rowCount })
  } finally {
    await source.close()
  }
}

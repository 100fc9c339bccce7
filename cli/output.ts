/** Results go to stdout, and everything else to stderr. */
import { styleText } from 'node:util'
import { ByzgroveError } from '../base/index.js'
import { formatProblem, printable, type Problem } from '../config/problems.js'

type Colour = 'red' | 'yellow' | 'green' | 'dim' | 'bold'

/** A mistake in the command line. It exits with 2. */
export class UsageError extends ByzgroveError {
  constructor(message: string) {
    super('usage', message)
  }
}

export function paint(colour: Colour, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  return stream.isTTY && !process.env.NO_COLOR ? styleText(colour, text, { validateStream: false }) : text
}

export const print = (text: string): void => void process.stdout.write(`${text}\n`)
export const tell = (text: string): void => void process.stderr.write(`${printable(text)}\n`)

export function complain(kind: 'error' | 'warning', message: string): void {
  const label = paint(kind === 'error' ? 'red' : 'yellow', `${kind}:`, process.stderr)
  process.stderr.write(`${label} ${printable(message)}\n`)
}

export function warnOf(problems: readonly Problem[]): void {
  for (const problem of problems) complain('warning', formatProblem(problem))
}

/** Columns of numbers are set to the right. The first row is the heading. */
export function formatTable(rows: readonly (readonly (string | number)[])[]): string {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell))))
  const columns = cells[0]!.map((_, column) => ({
    width: Math.max(...cells.map((row) => row[column]?.length ?? 0)),
    numeric: cells.slice(1).every((row) => /^([\d,.]+%?|-|)$/.test(row[column] ?? '')),
  }))
  const lines = cells.map((row) =>
    columns
      .map(({ width, numeric }, column) => (row[column] ?? '')[numeric ? 'padStart' : 'padEnd'](width))
      .join('  ')
      .trimEnd(),
  )
  return [paint('bold', lines[0]!), ...lines.slice(1)].join('\n')
}

/** Resolves at the first SIGINT or SIGTERM, or when the parent that started this process is gone. */
export function untilStopped(): Promise<void> {
  return new Promise((resolve) => {
    for (const event of ['SIGINT', 'SIGTERM', 'disconnect']) process.on(event, () => resolve())
  })
}

/** Starts something that may wait for a name. Gives nothing if that is cut short by `stopped`. */
export async function unlessStopped<T>(
  stopped: Promise<void>,
  start: (signal: AbortSignal) => Promise<T>,
): Promise<T | undefined> {
  const stopping = new AbortController()
  void stopped.then(() => stopping.abort())
  try {
    return await start(stopping.signal)
  } catch (error) {
    const isCutShort = error instanceof ByzgroveError && ['cannot-listen', 'unreachable'].includes(error.code)
    if (stopping.signal.aborted && isCutShort) return undefined
    throw error
  }
}

/** How long a process that has closed everything may take to exit. */
const EXIT_WITHIN_MS = 2000

/** A thread in a native call that never returns would keep the process alive for good. */
export function exitSoon(): void {
  setTimeout(() => process.kill(process.pid, 'SIGKILL'), EXIT_WITHIN_MS).unref()
}

/** Quotes a word for a POSIX shell, where it needs it. */
export const shellWord = (word: string): string =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`

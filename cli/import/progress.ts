/** Counts outcomes, and shows the counts: in place on a terminal, and as occasional lines in a pipe. */
import type { Reason } from './row.js'

const TERMINAL_INTERVAL_MS = 200
const PIPE_INTERVAL_MS = 2000
/** An application may make up a code for every row. */
const MAX_CODES = 10
const MAX_MESSAGE_CHARACTERS = 200
const CLEAR_LINE = '\r\u001b[K'

const grouped = (count: number): string => count.toLocaleString('en-US')
const rows = (count: number): string => `${grouped(count)} ${count === 1 ? 'row' : 'rows'}`

export class Progress {
  answered = 0
  refused = 0
  private readonly codes = new Map<string, { count: number; line: number; message: string }>()
  private readonly startedMs = performance.now()
  private readonly isInPlace: boolean
  private readonly timer: NodeJS.Timeout

  constructor(
    private readonly total: number,
    private readonly stream: Pick<NodeJS.WriteStream, 'isTTY' | 'columns' | 'write'> = process.stderr,
  ) {
    this.isInPlace = stream.isTTY && process.env.TERM !== 'dumb'
    this.timer = setInterval(() => this.show(), this.isInPlace ? TERMINAL_INTERVAL_MS : PIPE_INTERVAL_MS)
  }

  count(line: number, reason: Reason | undefined): void {
    this.answered++
    if (!reason) return
    this.refused++
    const known = this.codes.get(reason.code)
    if (known) known.count++
    else if (this.codes.size < MAX_CODES)
      this.codes.set(reason.code, { count: 1, line, message: reason.message })
  }

  end(): void {
    clearInterval(this.timer)
    if (this.isInPlace) this.stream.write(CLEAR_LINE)
  }

  /** How far it has come. */
  state(): string {
    const percent = Math.floor((100 * this.answered) / Math.max(this.total, 1))
    return `${grouped(this.answered)} of ${rows(this.total)} (${percent}%), ${grouped(this.refused)} refused`
  }

  summary(): string[] {
    const outcomes = `${grouped(this.answered - this.refused)} accepted, ${grouped(this.refused)} refused`
    return [
      `${rows(this.answered)} in ${this.seconds.toFixed(1)} s: ${outcomes}.`,
      ...[...this.codes].map(
        ([code, { count, line, message }]) =>
          `  ${code}: ${rows(count)}, first at line ${line}: ${message.slice(0, MAX_MESSAGE_CHARACTERS)}`,
      ),
    ]
  }

  private get seconds(): number {
    return (performance.now() - this.startedMs) / 1000
  }

  private show(): void {
    const text = `${this.state()}, ${grouped(Math.round(this.answered / this.seconds))} a second`
    // A line that wraps could not be cleared.
    this.stream.write(
      this.isInPlace ? CLEAR_LINE + text.slice(0, (this.stream.columns || 80) - 1) : `${text}\n`,
    )
  }
}

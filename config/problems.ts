import { ByzgroveError } from '../base/index.js'

/** Beyond this many, the rest are counted and not listed. */
const MAX_PROBLEMS = 100
const MAX_QUOTED_CHARACTERS = 48

/** Both count from 1. */
export interface Position {
  readonly line: number
  readonly column: number
}

/** Where a problem with the file as a whole is placed. */
export const FILE_START: Position = { line: 1, column: 1 }

/** An error or a warning about a file. */
export interface Problem extends Position {
  readonly file: string
  readonly message: string
  readonly remedy: string
}

/** One line, in the `file:line:column` form that terminals and editors link. */
export function formatProblem({ file, line, column, message, remedy }: Problem): string {
  return printable(`${file}:${line}:${column}: ${message} ${remedy}`)
}

/** A cluster file or key file that cannot be used. The message has one line per problem. */
export class ConfigError extends ByzgroveError {
  override name = 'ConfigError'

  constructor(readonly problems: readonly Problem[]) {
    super('bad-config', problems.map(formatProblem).join('\n'))
  }
}

export function fileError(file: string, message: string, remedy: string, at = FILE_START): ConfigError {
  return new ConfigError([{ file, ...at, message, remedy }])
}

/** Spells out characters that are invisible or that would steer a terminal. */
export function printable(text: string): string {
  return text.replace(/(?! )[\p{Cc}\p{Cf}\p{Cs}\p{Z}]/gu, (hidden) => {
    return `\\u{${(hidden.codePointAt(0) ?? 0).toString(16)}}`
  })
}

/** A user's text, made fit for a message. */
export function quote(text: string): string {
  const shown = text.length > MAX_QUOTED_CHARACTERS ? `${text.slice(0, MAX_QUOTED_CHARACTERS)}...` : text
  return printable(JSON.stringify(shown))
}

export const plural = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`

/** Gathers everything wrong with one file, so that it can all be fixed in one go. */
export class Report {
  // Keyed, because a mistake under an anchor is met again at each of its aliases.
  private readonly errors = new Map<string, Problem>()
  private readonly warnings = new Map<string, Problem>()

  constructor(readonly file: string) {}

  error(at: Position, message: string, remedy: string): undefined {
    this.errors.set(`${at.line}:${at.column}:${message}`, { file: this.file, ...at, message, remedy })
  }

  warn(at: Position, message: string, remedy: string): void {
    this.warnings.set(`${at.line}:${at.column}:${message}`, { file: this.file, ...at, message, remedy })
  }

  /** Throws the errors so far, if there are any. Otherwise gives the warnings. */
  conclude(): Problem[] {
    if (this.errors.size > 0) throw new ConfigError(inOrder(this.errors, 'problem'))
    return inOrder(this.warnings, 'warning')
  }
}

function inOrder(problems: Map<string, Problem>, noun: string): Problem[] {
  const sorted = [...problems.values()].sort((a, b) => a.line - b.line || a.column - b.column)
  const firstOmitted = sorted[MAX_PROBLEMS]
  if (firstOmitted === undefined) return sorted
  const message = `From here on: ${plural(sorted.length - MAX_PROBLEMS, `more ${noun}`)}.`
  return [...sorted.slice(0, MAX_PROBLEMS), { ...firstOmitted, message, remedy: 'Fix those above first.' }]
}

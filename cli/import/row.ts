/** What the readers of both formats give. */
import { ByzgroveError } from '../../base/index.js'

/** Why a row is refused. */
export interface Reason {
  readonly code: string
  readonly message: string
}

export interface Row {
  /** The line of the file on which it starts. */
  readonly line: number
  /** About how many characters it takes. */
  readonly size: number
  /** The command's argument, or else why the row cannot be sent. */
  readonly content: { readonly value: Record<string, unknown> } | Reason
  /** The row as the file of refused rows holds it, with its line ending. */
  asRefused(reason: Reason): string
}

export interface Reader {
  readonly format: 'csv' | 'jsonl'
  /** Every choice that decides what a row holds. It is part of each row's idempotency key. */
  readonly settings: readonly (string | number)[]
  /** Those choices, for the user. */
  readonly notes: readonly string[]
  /** What a file of refused rows starts with. */
  readonly refusedHeader: string
  /** Reads from the start, a batch at a time, and leaves out empty rows. */
  rows(): AsyncIterable<Row[]>
}

/** What a file of refused rows adds to each row. They are left out when that file is imported. */
export const ADDED_FIELDS = ['byzgrove_line', 'byzgrove_code', 'byzgrove_message'] as const

/** Well over what a call may hold, so that a row that is merely too large is refused alone. */
export const MAX_ROW_CHARACTERS = 8 * 1024 * 1024

export const LINE_BREAK = /\r\n|\n|\r/g

export const countLineBreaks = (text: string): number => text.match(LINE_BREAK)?.length ?? 0

/** A fault of the whole file. */
export const badFile = (path: string, line: number | undefined, message: string): ByzgroveError =>
  new ByzgroveError('bad-file', `${path}${line === undefined ? '' : `:${line}`}: ${message}`)

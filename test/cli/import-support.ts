import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { type InputOptions, withInput } from '../../cli/import/input.js'
import type { Reason, Row } from '../../cli/import/row.js'

export function scratchFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'byzgrove-import-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  return folder
}

export function fileOf(content: string | Uint8Array, name = 'rows.csv'): string {
  const path = join(scratchFolder(), name)
  writeFileSync(path, content)
  return path
}

export interface Read {
  readonly lines: number[]
  /** Each row's value, or else the code with which the reader refuses it. */
  readonly values: unknown[]
  readonly notes: readonly string[]
  /** The file of refused rows, if every row were refused. */
  refusedFor(reason: Reason): string
}

export function read(content: string | Uint8Array, options: InputOptions = {}, name?: string): Promise<Read> {
  return withInput(fileOf(content, name), options, async ({ reader }) => {
    const rows: Row[] = []
    for await (const batch of reader.rows()) rows.push(...batch)
    return {
      lines: rows.map(({ line }) => line),
      values: rows.map(({ content }) => ('value' in content ? content.value : content.code)),
      notes: reader.notes,
      refusedFor: (reason) => reader.refusedHeader + rows.map((row) => row.asRefused(reason)).join(''),
    }
  })
}

/** The first pass alone, which is all that comes before the first row is sent. */
export const check = (
  content: string | Uint8Array,
  options: InputOptions = {},
  name?: string,
): Promise<number> => withInput(fileOf(content, name), options, async ({ rowCount }) => rowCount)

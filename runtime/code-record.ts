/** Remembers which code a folder's data was made with. Logs are replayed, so an edit rewrites history. */
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import * as z from 'zod'
import { ByzgroveError, type Log } from '../base/index.js'
import { FILES } from '../storage/identity.js'
import { type CodeDigests, isSameCode } from '../wire/index.js'
import { replaceFile } from './files.js'
import { readJsonFile } from './json-file.js'
import type { LoadedApplication } from './load-application.js'

const digest = z.string().regex(/^[0-9a-f]{1,64}$/)
export const codeSchema = z.record(
  z.string().regex(/^\d{1,16}$/),
  z.object({ source: digest, compiled: digest }),
)

const recordSchema = z.object({
  incarnation: z.string(),
  /** What `up` of release 0.1.0 keeps. */
  digests: z.record(z.string(), z.string()),
  code: codeSchema.default({}),
})

export class CodeRecord {
  readonly path: string
  private readonly record: z.infer<typeof recordSchema>

  constructor(folder: string, incarnation: string) {
    this.path = join(folder, FILES.code)
    const what = 'a record of the code that has run. Removing it accepts whatever code runs next'
    const stored = existsSync(this.path) ? readJsonFile(this.path, recordSchema, what) : undefined
    this.record = stored?.incarnation === incarnation ? stored : { incarnation, digests: {}, code: {} }
  }

  codeOf(version: number): CodeDigests | undefined {
    return this.record.code[version]
  }

  bundleDigestOf(version: number): string | undefined {
    return this.record.digests[version]
  }

  isEdited({ application, code }: LoadedApplication): boolean {
    return !isSameCode(this.codeOf(application.version) ?? code, code)
  }

  keep(version: number, code: CodeDigests): void {
    const kept = this.codeOf(version)
    if (kept?.source === code.source && kept.compiled === code.compiled) return
    this.record.code[version] = code
    replaceFile(this.path, `${JSON.stringify(this.record)}\n`)
  }
}

/**
 * Throws if a version that has run in this data folder has been edited, unless its new digest is among `accepted`.
 * Returns what to call when a version runs.
 */
export function guardCode(
  folder: string,
  incarnation: string,
  releases: readonly LoadedApplication[],
  accepted: readonly string[],
  log: Log,
): (version: number) => void {
  const record = new CodeRecord(folder, incarnation)
  const edited = releases.filter((release) => record.isEdited(release))
  const refused = edited.find(({ code }) => !accepted.includes(code.source))
  if (refused) {
    throw new ByzgroveError(
      'code-changed',
      `${describeEdit(refused, folder)} Undo the edit and upgrade to a new version. If the edit changes no ` +
        `result, accept it with --accept-code ${refused.code.source}.`,
    )
  }
  for (const { application, code } of edited)
    log('warn', 'Running edited code, as --accept-code allows', {
      version: application.version,
      code: code.source,
    })
  // One digest may have changed while the other held, and next time it may be the other.
  for (const { application, code } of releases)
    if (record.codeOf(application.version)) record.keep(application.version, code)
  return (version) =>
    record.keep(version, releases.find(({ application }) => application.version === version)!.code)
}

export const describeEdit = ({ bundle, application }: LoadedApplication, folder: string): string =>
  `${bundle.path} has changed since version ${application.version} first ran in ${folder}. ` +
  'Replicas replay past calls through the new code, which can change what is stored.'

/** Remembers which code a folder's data was made with. Logs are replayed, so an edit rewrites history. */
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import * as z from 'zod'
import { ByzgroveError, type Log } from '../base/index.js'
import type { MachineView } from '../machine/index.js'
import { replaceFile } from '../storage/files.js'
import { FILES } from '../storage/identity.js'
import { type CodeDigests, isSameCode } from '../wire/index.js'
import { readJsonFile } from './json-file.js'
import type { LoadedApplication } from './load-application.js'

const digest = z.string().regex(/^[0-9a-f]{1,64}$/)
const digests = z.object({ source: digest, compiled: digest })
export const codeSchema = z.record(z.string().regex(/^\d{1,16}$/), digests)

const recordSchema = z.object({
  incarnation: z.string(),
  /** What `up` of release 0.1.0 keeps. */
  digests: z.record(z.string(), z.string()),
  code: codeSchema.default({}),
  /** A version that passed its trial here, and may yet take effect. */
  trial: z.object({ version: z.number(), position: z.number(), code: digests }).optional(),
})

type Trial = NonNullable<z.infer<typeof recordSchema>['trial']>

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

  get trial(): Trial | undefined {
    return this.record.trial
  }

  isEdited({ application: { version }, code }: LoadedApplication): boolean {
    const tried = this.trial?.version === version ? this.trial.code : undefined
    return !isSameCode(this.codeOf(version) ?? tried ?? code, code)
  }

  keep(version: number, code: CodeDigests): void {
    const kept = this.codeOf(version)
    if (kept?.source === code.source && kept.compiled === code.compiled) return
    this.record.code[version] = code
    this.save()
  }

  keepTrial(trial: Trial | undefined): void {
    this.record.trial = trial
    this.save()
  }

  private save(): void {
    replaceFile(this.path, `${JSON.stringify(this.record)}\n`)
  }
}

export interface CodeGuard {
  onRun(version: number): void
  /** The migration must be the one that was tried, so the code is held until that trial has ended. */
  onVouching(version: number, position: number): void
  /** Lets go of that code if the trial has ended. */
  review(machine: Pick<MachineView, 'position' | 'pendingVersion'> | undefined): void
}

/** Throws if a version that has run in this data folder has been edited, unless its new digest is among `accepted`. */
export function guardCode(
  folder: string,
  incarnation: string,
  releases: readonly LoadedApplication[],
  accepted: readonly string[],
  log: Log,
): CodeGuard {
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
  const loaded = new Map(releases.map(({ application, code }) => [application.version, code]))
  // One digest may have changed while the other held, and next time it may be the other.
  for (const [version, code] of loaded) if (record.codeOf(version)) record.keep(version, code)
  return {
    onRun: (version) => record.keep(version, loaded.get(version)!),
    onVouching: (version, position) => record.keepTrial({ version, position, code: loaded.get(version)! }),
    review(machine) {
      const isPast = machine && machine.position > (record.trial?.position ?? Infinity)
      if (isPast && machine.pendingVersion === undefined) record.keepTrial(undefined)
    },
  }
}

export const describeEdit = ({ bundle, application }: LoadedApplication, folder: string): string =>
  `${bundle.path} has changed since version ${application.version} first ran in ${folder}. ` +
  'Replicas replay past calls through the new code, which can change what is stored.'

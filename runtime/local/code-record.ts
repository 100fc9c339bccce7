/** Remembers which code a folder's data was made with. Replicas replay their logs, so an edit rewrites history. */
import { createHash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { dirname } from 'node:path'
import * as z from 'zod'
import { replaceFile } from '../files.js'
import { readJsonFile } from '../json-file.js'
import type { LoadedApplication } from '../load-application.js'
import type { ClusterFolder } from './folder.js'

const recordSchema = z.object({ incarnation: z.string(), digests: z.record(z.string(), z.string()) })

/** Leaves out what changes when the file is only moved, renamed or commented. */
function digestOf({ bundle: { code, path } }: LoadedApplication): string {
  const essence = code
    .slice(code.indexOf('\n'))
    .replace(/^\s*\/\/.*\n/gm, '')
    .replace(/\b\w+_default\b/g, 'default')
    .replaceAll(dirname(path), '')
  return createHash('sha256').update(essence).digest('hex')
}

export class CodeRecord {
  private readonly digests: Record<string, string> = {}

  constructor(
    private readonly folder: ClusterFolder,
    private readonly incarnation: string,
  ) {
    if (!existsSync(folder.codeRecord)) return
    const what = 'the record that `up` writes, which is safe to remove'
    const stored = readJsonFile(folder.codeRecord, recordSchema, what)
    if (stored.incarnation === incarnation) this.digests = stored.digests
  }

  isEdited(release: LoadedApplication): boolean {
    const digest = this.digests[release.application.version]
    return digest !== undefined && digest !== digestOf(release)
  }

  /** Only the first code that ran under a version is kept. */
  noteRun(release: LoadedApplication): void {
    const { folder, incarnation, digests } = this
    if (release.application.version in digests) return
    digests[release.application.version] = digestOf(release)
    replaceFile(folder.codeRecord, `${JSON.stringify({ incarnation, digests })}\n`)
  }
}

/**
 * The local record of a file's imports. It can stop an import whose rows would run twice. It never decides
 * that a row has run: only the cluster knows that.
 */
import { createHash } from 'node:crypto'
import { existsSync, rmSync } from 'node:fs'
import { z } from 'zod'
import { ByzgroveError } from '../../base/index.js'
import { LIMITS } from '../../partitions/limits.js'
import { readJsonFile } from '../../runtime/json-file.js'
import { replaceFile } from '../../storage/files.js'

/** A group forgets an idempotency key by its own clock, so an hour is left for the clocks to differ. */
const RESUMABLE_MS = LIMITS.idempotencyMs - 3_600_000
const MAX_FINISHED = 1000

const planSchema = z.object({
  /** The path of the input, from the record's folder. */
  file: z.string(),
  digest: z.string(),
  reading: z.string(),
  command: z.string(),
  id: z.string().optional(),
  cluster: z.string(),
  client: z.string(),
})
const entrySchema = planSchema.extend({ began: z.iso.datetime(), finished: z.boolean() })
const historySchema = z.object({ imports: z.array(entrySchema) })

/** What is imported, how, and to where. */
export type ImportPlan = z.infer<typeof planSchema>
type Entry = z.infer<typeof entrySchema>

/** What the keys of all the rows start with. A later release must give the same, or it would run them again. */
export function keyPrefixOf({ digest, reading, command, id }: ImportPlan): string {
  const parts = JSON.stringify(['import', digest, reading, command, id ?? null])
  return createHash('sha256').update(parts).digest().toString('base64url', 0, 15)
}

const ANEW = 'To run every row of it regardless, give a new --id.'

export class History {
  /** An earlier run of this same import. */
  readonly earlier: Entry | undefined
  /** A finished import of another version of the file. */
  readonly superseded: Entry | undefined
  private readonly entry: Entry
  private readonly others: readonly Entry[]

  /** Throws if going ahead could run a row twice. */
  constructor(
    private readonly path: string,
    plan: ImportPlan,
    now = Date.now(),
  ) {
    const entries = existsSync(path) ? readJsonFile(path, historySchema, 'a record of imports').imports : []
    const related = entries.filter(
      ({ cluster, command, id }) => cluster === plan.cluster && command === plan.command && id === plan.id,
    )
    const alike = related.filter(({ digest, reading }) => digest === plan.digest && reading === plan.reading)
    this.earlier = alike.find(({ client }) => client === plan.client)
    this.entry = this.earlier ?? { ...plan, began: new Date(now).toISOString(), finished: false }
    this.others = entries.filter((entry) => entry !== this.earlier)
    this.checkAge(now)
    if (this.earlier) return
    const versions = related.filter(({ file }) => file === plan.file)
    const obstacle = alike[0] ?? versions.find(({ finished }) => !finished)
    if (obstacle) throw this.conflictWith(obstacle)
    this.superseded = versions.at(-1)
  }

  /** Throws once the cluster may have forgotten the first rows. */
  checkAge(now = Date.now()): void {
    const { file, began, finished } = this.entry
    if (now - Date.parse(began) < RESUMABLE_MS) return
    const days = LIMITS.idempotencyMs / 86_400_000
    const what = finished
      ? `${file} was imported at ${began}`
      : `An unfinished import of ${file} began at ${began}`
    const remedy = finished ? ANEW : `Remove the rows that have run from the file, and give a new --id.`
    throw new ByzgroveError(
      'import-expired',
      `${what}. The cluster remembers rows for ${days} days, so they could now run twice. ${remedy}`,
    )
  }

  /** Call it before the first row is sent. */
  begin(): void {
    this.save([...this.others, this.entry])
  }

  finish(): void {
    this.save([...this.others, { ...this.entry, finished: true }])
  }

  /** For a run in which no row took effect, so that it stands in nobody's way. */
  withdraw(): void {
    if (this.earlier) return
    if (this.others.length > 0) this.save(this.others)
    else rmSync(this.path, { force: true })
  }

  private conflictWith({ digest, reading, began, finished }: Entry): ByzgroveError {
    const [change, remedy] =
      digest !== this.entry.digest
        ? ['the file has been edited since', 'Put the file back as it was, and finish that import.']
        : reading !== this.entry.reading
          ? ['it read the file another way', 'Finish it with the flags that it had.']
          : ['it used another client key', 'Use that key.']
    const what = `${finished ? 'An' : 'An unfinished'} import of ${this.entry.file} began at ${began}`
    return new ByzgroveError(
      'import-changed',
      `${what}, and ${change}, so rows could run twice. ${remedy} ${ANEW}`,
    )
  }

  private save(entries: readonly Entry[]): void {
    const imports = entries.filter(({ finished }, at) => !finished || at >= entries.length - MAX_FINISHED)
    replaceFile(this.path, `${JSON.stringify({ imports }, null, 2)}\n`)
  }
}

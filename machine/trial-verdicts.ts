/** What a member says of its part in a trial, and the share that its group's verdict becomes. */
import { assert } from '../base/index.js'
import { encodeEntries, type StoredEntry } from '../byzcast/index.js'
import { decodeValue, encodeValue } from '../codec/index.js'
import { digestOfParts } from '../crypto/index.js'
import { type Application, type Failure, failure, type Outcome, splitStoredKey } from '../partitions/index.js'
import { type Answer, failedShare, type Share, success } from '../response-models/index.js'
import type { MigrationReport } from '../wire/index.js'

interface Pass {
  readonly reports: readonly MigrationReport[]
  /** A digest, so that members whose runs wrote different things do not agree. */
  readonly writes?: Uint8Array
}

/** Of a group that holds no keys. */
export const NOTHING_TO_MIGRATE = success({ reports: [] } satisfies Pass)

export function verdictOn(outcome: Outcome, partition: string, { version, tables }: Application): Answer {
  if (!outcome.ok) return failedVerdict(outcome.failure, version)
  const written = new Set<string>()
  let deleted = 0
  for (const [stored, value] of outcome.writes) {
    written.add(splitStoredKey(stored).table)
    if (!value) deleted++
  }
  const reindexed = [...written].filter((name) => tables.get(name)!.indexes.length > 0).sort()
  const reports = [
    {
      partition,
      written: outcome.writes.size - deleted,
      deleted,
      ...(reindexed.length > 0 && { reindexed }),
    },
  ]
  return success({ reports, writes: digestOfParts(eachEncoded(outcome.writes)) } satisfies Pass)
}

function* eachEncoded(entries: Iterable<StoredEntry>): Iterable<Uint8Array> {
  for (const entry of entries) yield encodeEntries([entry])
}

/** An error's own text may differ between replicas, which is safe here, since verdicts must agree. */
export function failedVerdict({ code, message, detail, hint }: Failure, version: number): Answer {
  const cause = code === 'application-error' && hint ? hint.split('\n    at ', 1)[0] : message
  return {
    kind: 'failure',
    failure: { ...failure(code, `The migration to version ${version} failed: ${cause}`), detail },
  }
}

/** `verdict` has been agreed, so a correct member gave it. */
export function shareOf(verdict: Answer, group: string): Share {
  if (verdict.kind === 'failure') return failedShare(group, verdict.failure)
  assert(verdict.kind === 'value', 'a verdict is a pass or a failure')
  return { value: encodeValue((decodeValue(verdict.value) as Pass).reports), failures: [] }
}

/**
 * Migrates a partition's rows after their version has taken effect, and gives them their index entries, while calls go
 * on. Each row is a command of its own, which claims that row's key alone, so it holds up nothing else. They enter a slice
 * at a time. One that needs further keys, as for an entry, goes on as a task of the agenda.
 *
 * The next slice is read from the state, which may not depend on threads. So while a sweep runs, every batch
 * drains, and the slice is read as the next begins. Results are likewise taken in only when drained.
 */
import {
  type Command,
  type Conclusion,
  nameCodec,
  type Pending,
  type Pipeline,
  type Settler,
} from '../byzcast/index.js'
import {
  binary,
  bool,
  decode,
  decodeValue,
  encode,
  encodeValue,
  type Infer,
  list,
  optional,
  struct,
  text,
  uint,
} from '../codec/index.js'
import { publicKeyCodec } from '../crypto/index.js'
import {
  type Application,
  decodeKey,
  describeKey,
  encodeKey,
  type Failure,
  failure,
  failureCodec,
  hasOwnCode,
  justAfter,
  type Key,
  KEYS_END,
  LIMITS,
  listingTableOf,
  NO_EXTENSION,
  REINDEX,
  ROW_MIGRATION,
  tableBehind,
  type TableDescription,
} from '../partitions/index.js'
import { type Answer, reduceModel } from '../response-models/index.js'
import type { WritableState } from '../state/index.js'
import { MAX_LISTED_DUPLICATES, type SweepProgress } from '../wire/index.js'
import { type Agenda, failureIn, nextTry } from './agenda/index.js'
import type { BatchState } from './batch-state.js'
import type { Indexes } from './indexes.js'
import type { Stamp } from './intake.js'
import { systemKey } from './keys.js'
import type { MachineOptions } from './options.js'
import { releaseOf } from './releases.js'
import type { GroupSettings } from './settings.js'

/** What one batch takes on. A slice stops growing at either, but always takes its first row. */
const SLICE = { rows: 512, bytes: 1024 * 1024 } as const

const MAX_PASSES = 131_072
/** Duplicates halt it once there is a slice of them, which the last slice may nearly double. */
const MAX_ROWS = 2 * SLICE.rows

const keyCodec = binary(LIMITS.keyBytes + 1)
const sweepCodec = struct({
  version: uint,
  /** Who asked for the upgrade. */
  caller: publicKeyCodec,
  /** The passes that it has begun, of which the last is in hand. They go by name, since mended code may list others. */
  passes: list(nameCodec, MAX_PASSES),
  /** That pass's keys that have yet to enter. Rows beyond them are newer than the version, and may never end. */
  from: keyCodec,
  to: keyCodec,
  rows: uint,
  /** The commands that must be settled before the next slice: the last slice, or at first the migration. */
  awaited: list(uint, MAX_ROWS),
  /** And the rows of that slice that have been left to the agenda. */
  away: list(keyCodec, MAX_ROWS),
  /** Rows that have failed, which make up the next slice. While there is a `failure`, it does not enter. */
  failed: list(keyCodec, MAX_ROWS),
  /** Rows that a unique index could not take. */
  duplicates: list(struct({ key: keyCodec, message: text(LIMITS.failureMessageBytes) }), 2 * MAX_ROWS),
  failure: optional(failureCodec),
  /** The record is kept, since code that is mended for another partition may list more tables. */
  isFinished: bool,
})
type SweepRecord = Infer<typeof sweepCodec>

/** One walk through a table, with one operation for each row. */
interface Pass {
  readonly name: string
  readonly table: TableDescription
  readonly operation: string
  /** It takes each key that has a row under any of these. */
  readonly prefixes: readonly string[]
}

export interface SweepHost {
  readonly options: MachineOptions
  readonly batch: BatchState
  readonly pipeline: Pipeline
  readonly settler: Settler
  readonly agenda: Agenda
  readonly indexes: Indexes
  readonly settings: GroupSettings
  stamp(): Stamp
}

/** Whether a sweep has entered it itself. */
export const isSweptRow = ({ name, issued }: Command): boolean =>
  !issued && (name === REINDEX || name.startsWith(ROW_MIGRATION))

export class Sweep {
  private record: SweepRecord | undefined
  private isStored: boolean
  private readonly results: [Command, Answer][] = []

  constructor(
    private readonly host: SweepHost,
    private readonly state: WritableState,
  ) {
    const stored = state.get(systemKey('sweep'))
    this.record = stored && decode(sweepCodec, stored)
    this.isStored = stored !== undefined
  }

  get isActive(): boolean {
    return this.record?.isFinished === false
  }

  /** Whether the next batch would take a slice, so that an idle group must order one. */
  get isDue(): boolean {
    const { record } = this
    const { settler, indexes, settings } = this.host
    if (!record || record.isFinished || record.failure || settler.holdsBarrier || settler.trial) return false
    if (indexes.tables.length > 0 && !settings.rules.hasDataModel) return false
    return record.away.length === 0 && !record.awaited.some((id) => settler.isUnsettled(id))
  }

  get progress(): SweepProgress | undefined {
    const { record } = this
    if (!record || record.isFinished) return undefined
    const halted = record.failure && { key: describeKey(record.failed[0]!), failure: record.failure }
    const duplicates = halted
      ? record.duplicates.slice(0, MAX_LISTED_DUPLICATES).map(({ message }) => message)
      : []
    return { table: tableBehind(record.passes.at(-1) ?? ''), rows: record.rows, halted, duplicates }
  }

  /** A version takes effect with this command. Whatever was left of the last one's rows is dropped. */
  onMigration({ id, version, caller, destinations }: Command): void {
    const hasRows = destinations.includes(this.host.options.group) && this.passesOf(version).length > 0
    const start = {
      passes: [],
      from: '',
      to: '',
      rows: 0,
      away: [],
      failed: [],
      duplicates: [],
      failure: undefined,
    }
    this.record = hasRows
      ? { ...start, version, caller: caller.key, awaited: [id], isFinished: false }
      : undefined
  }

  /** Has the rows that failed tried again, and any pass that it has not begun. */
  resume(): void {
    const { record } = this
    if (!record) return
    const failed = new Set(record.failed)
    const duplicates = record.duplicates.filter(({ key }) => !failed.has(key))
    this.record = { ...record, duplicates, failure: undefined, isFinished: false }
  }

  /** Begins a batch. */
  advance(): void {
    if (!this.isDue) return
    const record = this.record!
    const isPassOver = record.from === record.to || record.duplicates.length >= SLICE.rows
    if (record.duplicates.length > 0 && record.failed.length === 0 && isPassOver)
      return this.haltForDuplicates(record)
    const pass = this.passInHand(record) ?? this.beginPass(record)
    if (!pass) return this.finish(record)
    const keys = record.failed.length > 0 ? record.failed : this.nextSlice(record, pass)
    record.failed = []
    record.awaited = keys.map((key) => this.enter(record, pass, key))
  }

  /** Ends a batch. */
  askForDrain(): void {
    if (this.isActive && !this.record!.failure) this.host.batch.wantsDrain = true
  }

  onConcluded(row: Command, conclusion: Pending<Conclusion>): void {
    this.host.batch.wantsDrain = true
    this.host.pipeline.after(conclusion.job, () => this.results.push([row, conclusion.get().answer!]))
  }

  /** Counts the rows that have ended, and leaves those that need further keys to the agenda. Called with the machine drained. */
  takeIn(): void {
    const { record, host } = this
    for (const [row, answer] of this.results.splice(0)) {
      if (row.version !== record?.version) continue
      const key = encodeKey((decodeValue(row.args) as [Key])[0])
      const again = nextTry(row, answer)
      if (!again) this.count(record, key, answer)
      else {
        record.away = [...record.away, key]
        const replyTo = { kind: 'row', group: host.options.group, version: row.version, key } as const
        host.agenda.issue(again.request, { caller: row.caller, replyTo })
      }
    }
  }

  /** A row that was left to the agenda has ended. */
  onAnswer(version: number, key: string, answer: Answer): void {
    const { record } = this
    if (version !== record?.version || !record.away.includes(key)) return
    record.away = record.away.filter((other) => other !== key)
    this.count(record, key, answer)
  }

  save(): void {
    const { record } = this
    if (record || this.isStored) this.state.set(systemKey('sweep'), record && encode(sweepCodec, record))
    this.isStored = record !== undefined
  }

  private count(record: SweepRecord, key: string, answer: Answer): void {
    if (answer.kind === 'value') return void record.rows++
    // Without its detail and hint, which are too large and too uncertain to keep.
    const { code, message } = failureIn(answer)!
    if (hasOwnCode(failureIn(answer)!, 'not-unique'))
      return void (record.duplicates = [...record.duplicates, { key, message }])
    record.failed = [...record.failed, key]
    this.halt(record, failure(code, message))
  }

  /** Rows that clash do not halt it at once, so that they can be listed and mended together. */
  private haltForDuplicates(record: SweepRecord): void {
    record.failed = record.duplicates.slice(0, MAX_ROWS).map(({ key }) => key)
    this.halt(record, failure('not-unique', record.duplicates[0]!.message))
  }

  /** With a checkpoint, so that a restart replays none of this, and the row migration can be mended. */
  private halt(record: SweepRecord, cause: Failure): void {
    record.failure ??= cause
    this.host.batch.wantsCheckpoint = true
  }

  /** With a checkpoint, as after a failure: another partition may yet halt, and the code be mended for it. */
  private finish(record: SweepRecord): void {
    record.isFinished = true
    this.host.batch.wantsCheckpoint = true
  }

  /** Row migrations come first, so that indexes are given the rows in their new form. */
  private passesOf(version: number): Pass[] {
    const { tables, migratedTables } = this.applicationAt(version)
    const indexed = this.host.indexes.tables.flatMap((name) => tables.get(name) ?? [])
    return [
      ...migratedTables.map((table) => ({
        name: table.name,
        table,
        operation: ROW_MIGRATION + table.name,
        prefixes: [table.prefix],
      })),
      // A row that a migration has deleted leaves only its listing.
      ...indexed.map((table) => ({
        name: listingTableOf(table.name),
        table,
        operation: REINDEX,
        prefixes: [table.prefix, table.listingPrefix],
      })),
    ]
  }

  private applicationAt(version: number): Application {
    return releaseOf(this.host.options.releases, version).application
  }

  private passInHand({ version, passes, from, to, failed }: SweepRecord): Pass | undefined {
    if (from === to && failed.length === 0) return undefined
    return this.passesOf(version).find(({ name }) => name === passes.at(-1))
  }

  private beginPass(record: SweepRecord): Pass | undefined {
    const pass = this.passesOf(record.version).find(({ name }) => !record.passes.includes(name))
    if (!pass) return undefined
    const ends = pass.prefixes.map((prefix) => {
      const [last] = this.state.scan(prefix, prefix + KEYS_END, true)
      return last ? justAfter(last[0].slice(prefix.length)) : ''
    })
    record.passes = [...record.passes, pass.name]
    record.from = ''
    record.to = ends.sort().at(-1)!
    record.failed = []
    return pass
  }

  private nextSlice(record: SweepRecord, { prefixes }: Pass): string[] {
    const found = new Set<string>()
    let end = record.to
    for (const prefix of prefixes) {
      let [rows, bytes] = [0, 0]
      for (const [stored, value] of this.state.scan(prefix + record.from, prefix + end)) {
        found.add(stored.slice(prefix.length))
        if (++rows < SLICE.rows && (bytes += value.length) < SLICE.bytes) continue
        end = justAfter(stored.slice(prefix.length))
        break
      }
    }
    const keys = [...found].filter((key) => key < end).sort()
    record.from = keys.length > SLICE.rows ? keys[SLICE.rows]! : end
    return keys.slice(0, SLICE.rows)
  }

  /** Returns the command's id. */
  private enter({ version, caller }: SweepRecord, { table, operation: name }: Pass, key: string): number {
    const { host } = this
    const atomic = this.applicationAt(version).operations.get(name)!.kind === 'command'
    const row: Command = {
      ...host.stamp(),
      version,
      name,
      args: encodeValue(name === REINDEX ? [decodeKey(key), table.name] : [decodeKey(key)]),
      model: reduceModel.name,
      atomic,
      extension: atomic ? { ...NO_EXTENSION, unbuilt: host.indexes.unbuilt } : undefined,
      callsOut: false,
      claims: [{ from: table.class ?? key, to: undefined, write: true }],
      destinations: [host.options.group],
      caller: { key: caller, name: undefined, roles: [] },
    }
    host.settler.enter(row, true)
    return row.id
  }
}

/** For a restore, which loses the answers that were on their way. Those rows are taken again. */
export function callRowsHome(state: WritableState): void {
  const stored = state.get(systemKey('sweep'))
  if (!stored) return
  const record = decode(sweepCodec, stored)
  state.set(
    systemKey('sweep'),
    encode(sweepCodec, { ...record, away: [], failed: [...record.failed, ...record.away] }),
  )
}

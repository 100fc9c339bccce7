/**
 * Migrates a partition's rows after their version has taken effect, while calls go on. Each row is a command of
 * its own, which claims that row's key alone, so it holds up nothing else. They enter a slice at a time.
 *
 * The next slice is read from the state, which may not depend on threads. So while a sweep runs, every batch
 * drains, and the slice is read as the next begins. Results are likewise taken in only when drained.
 */
import { assert } from '../base/index.js'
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
  uint,
} from '../codec/index.js'
import { publicKeyCodec } from '../crypto/index.js'
import {
  decodeKey,
  describeKey,
  encodeKey,
  type Failure,
  failure,
  failureCodec,
  justAfter,
  type Key,
  KEYS_END,
  LIMITS,
  ROW_MIGRATION,
  type TableDescription,
} from '../partitions/index.js'
import { type Answer, reduceModel } from '../response-models/index.js'
import type { WritableState } from '../state/index.js'
import type { SweepProgress } from '../wire/index.js'
import type { BatchState } from './batch-state.js'
import type { Stamp } from './intake.js'
import { systemKey } from './keys.js'
import type { MachineOptions } from './options.js'
import { releaseOf } from './releases.js'

/** What one batch takes on. A slice stops growing at either, but always takes its first row. */
const SLICE = { rows: 512, bytes: 1024 * 1024 } as const

const MAX_TABLES = 65_536

const keyCodec = binary(LIMITS.keyBytes + 1)
const sweepCodec = struct({
  version: uint,
  /** Who asked for the upgrade. */
  caller: publicKeyCodec,
  /** The tables that it has begun, of which the last is in hand. They go by name, since mended code may list others. */
  tables: list(nameCodec, MAX_TABLES),
  /** That table's keys that have yet to enter. Rows beyond them are newer than the version, and may never end. */
  from: keyCodec,
  to: keyCodec,
  rows: uint,
  /** The commands that must be settled before the next slice: the last slice, or at first the migration. */
  awaited: list(uint, SLICE.rows),
  /** Rows that have failed, which make up the next slice. While there is a `failure`, it does not enter. */
  failed: list(keyCodec, SLICE.rows),
  failure: optional(failureCodec),
  /** The record is kept, since code that is mended for another partition may list more tables. */
  isFinished: bool,
})
type SweepRecord = Infer<typeof sweepCodec>

export interface SweepHost {
  readonly options: MachineOptions
  readonly batch: BatchState
  readonly pipeline: Pipeline
  readonly settler: Settler
  stamp(): Stamp
}

export const isRowMigration = ({ name }: Command): boolean => name.startsWith(ROW_MIGRATION)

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
    const { settler } = this.host
    if (!record || record.isFinished || record.failure || settler.holdsBarrier || settler.trial) return false
    return !record.awaited.some((id) => settler.isUnsettled(id))
  }

  get progress(): SweepProgress | undefined {
    const { record } = this
    if (!record || record.isFinished) return undefined
    const halted = record.failure && { key: describeKey(record.failed[0]!), failure: record.failure }
    return { table: record.tables.at(-1) ?? '', rows: record.rows, halted }
  }

  /** A version takes effect with this command. Whatever was left of the last one's rows is dropped. */
  onMigration({ id, version, caller, destinations }: Command): void {
    const hasRows = destinations.includes(this.host.options.group) && this.tablesOf(version).length > 0
    const start = { tables: [], from: '', to: '', rows: 0, failed: [], failure: undefined, isFinished: false }
    this.record = hasRows ? { ...start, version, caller: caller.key, awaited: [id] } : undefined
  }

  /** Has the rows that failed tried again, and any table that it has not begun. */
  resume(): void {
    if (this.record) this.record = { ...this.record, failure: undefined, isFinished: false }
  }

  /** Begins a batch. */
  advance(): void {
    if (!this.isDue) return
    const record = this.record!
    const table = this.tableInHand(record) ?? this.beginTable(record)
    if (!table) return this.finish(record)
    const keys = record.failed.length > 0 ? record.failed : this.nextSlice(record, table)
    record.failed = []
    record.awaited = keys.map((key) => this.enter(record, table, key))
  }

  /** Ends a batch. */
  askForDrain(): void {
    if (this.isActive && !this.record!.failure) this.host.batch.wantsDrain = true
  }

  onConcluded(row: Command, conclusion: Pending<Conclusion>): void {
    this.host.batch.wantsDrain = true
    this.host.pipeline.after(conclusion.job, () => this.results.push([row, conclusion.get().answer!]))
  }

  /** Counts the rows that have ended. Called with the machine drained. */
  takeIn(): void {
    const { record } = this
    for (const [{ version, args }, answer] of this.results.splice(0)) {
      if (version !== record?.version) continue
      if (answer.kind === 'value') {
        record.rows++
        continue
      }
      record.failed = [...record.failed, encodeKey((decodeValue(args) as [Key])[0])]
      record.failure ??= failureIn(answer)
      // Then a restart replays none of this, so the row migration can be mended.
      this.host.batch.wantsCheckpoint = true
    }
  }

  save(): void {
    const { record } = this
    if (record || this.isStored) this.state.set(systemKey('sweep'), record && encode(sweepCodec, record))
    this.isStored = record !== undefined
  }

  /** With a checkpoint, as after a failure: another partition may yet halt, and the code be mended for it. */
  private finish(record: SweepRecord): void {
    record.isFinished = true
    this.host.batch.wantsCheckpoint = true
  }

  private tablesOf(version: number): readonly TableDescription[] {
    return releaseOf(this.host.options.releases, version).application.migratedTables
  }

  private tableInHand({ version, tables, from, to, failed }: SweepRecord): TableDescription | undefined {
    if (from === to && failed.length === 0) return undefined
    return this.tablesOf(version).find(({ name }) => name === tables.at(-1))
  }

  private beginTable(record: SweepRecord): TableDescription | undefined {
    const table = this.tablesOf(record.version).find(({ name }) => !record.tables.includes(name))
    if (!table) return undefined
    const { name, prefix } = table
    const [last] = this.state.scan(prefix, prefix + KEYS_END, true)
    record.tables = [...record.tables, name]
    record.from = ''
    record.to = last ? justAfter(last[0].slice(prefix.length)) : ''
    record.failed = []
    return table
  }

  private nextSlice(record: SweepRecord, { prefix }: TableDescription): string[] {
    const keys: string[] = []
    let bytes = 0
    for (const [stored, value] of this.state.scan(prefix + record.from, prefix + record.to)) {
      keys.push(stored.slice(prefix.length))
      if (keys.length < SLICE.rows && (bytes += value.length) < SLICE.bytes) continue
      record.from = justAfter(keys.at(-1)!)
      return keys
    }
    record.from = record.to
    return keys
  }

  /** Returns the command's id. */
  private enter({ version, caller }: SweepRecord, table: TableDescription, key: string): number {
    const { host } = this
    const row: Command = {
      ...host.stamp(),
      version,
      name: ROW_MIGRATION + table.name,
      args: encodeValue([decodeKey(key)]),
      model: reduceModel.name,
      atomic: false,
      callsOut: false,
      claims: [{ from: table.class ?? key, to: undefined, write: true }],
      destinations: [host.options.group],
      caller: { key: caller, name: undefined, roles: [] },
    }
    host.settler.enter(row, true)
    return row.id
  }
}

/** Without its detail and hint, which are too large and too uncertain to keep. */
function failureIn(answer: Answer): Failure {
  assert(answer.kind === 'failure' || answer.kind === 'failures', 'a row needs no room')
  const { code, message } = answer.kind === 'failure' ? answer.failure : answer.failures[0]!.failure
  return failure(code, message)
}

/** Follows the change feed of the registers, and now and then dies and goes on from its last cursor. */
import { isDeepStrictEqual } from 'node:util'
import type { ByzgroveError } from '../../../base/index.js'
import { type Change, FeedReader } from '../../../client/index.js'
import { decodeValue } from '../../../codec/index.js'
import type { MachineView } from '../../../machine/index.js'
import { decodeKey, encodeKey, range, splitStoredKey, storedKey } from '../../../partitions/index.js'
import type { ClientHost, Random } from '../../world/index.js'
import { readStored, type Stored } from '../registers.js'
import { Violation } from '../violation.js'
import { foremostOf, type Reader, type ReaderOptions } from './reader.js'
import { endsOf, type Positions, rowMigrationsOf, TABLE, type Write, writesOf } from './writes.js'

const PROPERTY = 'feed'
const RETRY_MS = 200
/** After these a start can be made again. */
const PASSING_CODES = ['overloaded', 'outcome-unknown']

interface Start {
  /** The number of each partition's first change in the feed. */
  readonly numbers: ReadonlyMap<string, number>
  /** Every write that is ordered from here on must be in it. */
  readonly ends: Positions
}

export class Watcher implements Reader {
  readonly step = 'catching up of the feed'
  /** It watches the registers from the first of these, and below the second. */
  private readonly span: readonly [from: number, to: number]
  private client: ClientHost | undefined
  private reader: FeedReader<Stored> | undefined
  private start: Start | undefined
  private cursor: string | undefined
  private seen: Change<Stored>[] = []

  constructor(
    private readonly options: ReaderOptions,
    private readonly random: Random,
  ) {
    const { world, keyCount, storm } = options
    const from = random.below(keyCount)
    this.span = random.chance(0.7) ? [0, keyCount] : [from, random.between(from + 1, keyCount)]
    world.timeline.after(random.chance(0.6) ? 0 : 2000 * random.next(), () => this.open())
    for (let count = random.between(0, 2); count > 0; count--)
      storm.sometime(() => this.client && this.reopen())
  }

  isDone(): boolean {
    const reached = [...(this.reader?.reached ?? [])]
    return (
      reached.length > 0 &&
      reached.every(([partition, after]) => {
        const page = this.pageOf(partition, after)
        return page?.expired === false && page.upTo === after
      })
    )
  }

  check(): void {
    const { ledger, keyCount, note } = this.options
    const writes = writesOf(ledger, new Array<number>(keyCount).fill(0))
    const rowMigrations = rowMigrationsOf(ledger)
    const byKey = writes.map((): Stored[] => [])
    for (const { key, value } of this.seen) {
      if (value === undefined || !this.isWatched(key))
        throw new Violation(
          PROPERTY,
          `it gave a change of ${JSON.stringify(key)} that nobody made or asked for`,
        )
      byKey[key]!.push(value)
    }
    for (let key = this.span[0]; key < this.span[1]; key++)
      this.checkRegister(key, byKey[key]!, writes[key]!, rowMigrations.get(key) ?? 0)
    for (const [partition, first] of this.start!.numbers) this.checkOrder(partition, first)
    note('feed-checked')
  }

  private isWatched(key: unknown): key is number {
    return Number.isInteger(key) && (key as number) >= this.span[0] && (key as number) < this.span[1]
  }

  /** Starts a new process, which knows only the cluster file and the last cursor. */
  private open(): void {
    const { world, ledger, note } = this.options
    const { cursor: from } = this
    const client = (this.client = world.addClient('other'))
    const table = world.applications[0]!.tables.get(TABLE)!
    const reader = new FeedReader<Stored>(client.connection, table, range(...this.span), { from })
    reader.start({
      resolve: (cursor) => {
        if (from !== undefined) note('feed-resumed')
        this.start ??= { numbers: new Map(reader.reached), ends: endsOf(ledger) }
        this.cursor = cursor
        this.reader = reader
        this.read(reader)
      },
      reject: (error) => (PASSING_CODES.includes(error.code) ? this.reopen() : this.fail(error)),
    })
  }

  private reopen(): void {
    this.client!.vanish()
    this.client = this.reader = undefined
    this.options.world.timeline.after(RETRY_MS + 1000 * this.random.next() ** 2, () => this.open())
  }

  private read(reader: FeedReader<Stored>): void {
    const { random } = this
    if (reader !== this.reader) return
    reader.read({
      resolve: (changes = []) => {
        for (const change of changes) {
          this.seen.push(change)
          this.cursor = change.cursor
          // It dies in the middle of a page, but ever more rarely, so that a long run costs few sessions.
          if (random.chance(0.2 / this.seen.length)) return this.reopen()
        }
        this.options.world.timeline.after(random.chance(0.1) ? 500 * random.next() : 0, () =>
          this.read(reader),
        )
      },
      reject: (error) =>
        error.code === 'cursor-expired' && this.hasExpired(reader) ? this.startOver() : this.fail(error),
    })
  }

  private hasExpired({ reached }: FeedReader<Stored>): boolean {
    return [...reached].some(([partition, after]) => this.pageOf(partition, after)?.expired !== false)
  }

  private startOver(): void {
    this.options.note('feed-expired')
    this.start = this.cursor = undefined
    this.seen = []
    this.reopen()
  }

  private fail({ code, message }: ByzgroveError): void {
    this.options.ledger.fail(PROPERTY, `it ended with ${code}: ${message}`)
  }

  private pageOf(partition: string, after: number): ReturnType<MachineView['changes']> | undefined {
    const [from, to] = this.span.map((key) => storedKey(TABLE, encodeKey(key))) as [string, string]
    const { machine } = { ...foremostOf(this.options.ledger, partition) }
    return machine?.changes({ kind: 'ask-changes', number: 0, after, from, to })
  }

  /** The feed has caught up, so a register's changes must be the last of its writes, with migrations among them. */
  private checkRegister(
    key: number,
    changes: readonly Stored[],
    writes: readonly Write[],
    rowMigrations: number,
  ): void {
    const rows = changes.map(readStored)
    let unseen = writes.length
    let rewrites = 0
    for (let at = rows.length - 1; at >= 0; at--) {
      const [row, before, due] = [rows[at]!, rows[at - 1], writes[unseen - 1]]
      if (row.value !== due?.value) {
        const truth = due ? `call ${due.writer.tag} wrote ${due.value}` : 'nothing was written'
        throw new Violation(PROPERTY, `change ${at} of register ${key} is ${row.value}, where ${truth}`)
      }
      // A row migration also rewrites a row that a call has written since the upgrade.
      const isMigration =
        before?.value === row.value && (before.version < row.version || ++rewrites <= rowMigrations)
      if (!isMigration) unseen--
    }
    const partition = this.client!.connection.layout.partitioner.ownerOfKey(encodeKey(key))
    const missed = writes[unseen - 1]?.writer
    if (missed && missed.positions.get(partition)! >= this.start!.ends.get(partition)!)
      throw new Violation(PROPERTY, `it lacks the write of call ${missed.tag} to register ${key}`)
  }

  /** Commands that share no key may run out of the log's order, so between keys only a replica's record can tell. */
  private checkOrder(partition: string, first: number): void {
    const recorded: unknown[] = []
    for (let after = first; ;) {
      const { expired, upTo, changes } = this.pageOf(partition, after)!
      if (expired) return
      if (upTo === after) break
      for (const { key, value } of changes)
        recorded.push([decodeKey(splitStoredKey(key).key), value && decodeValue(value)])
      after = upTo
    }
    const seen = this.seen.flatMap((change) =>
      change.partition === partition ? [[change.key, change.value]] : [],
    )
    if (!isDeepStrictEqual(seen, recorded))
      throw new Violation(
        PROPERTY,
        `its ${seen.length} changes are not the ${recorded.length} that ${partition} recorded`,
      )
  }
}

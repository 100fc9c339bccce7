/**
 * Which indexes a group knows to be complete. An index spans partitions, so it is complete only once every partition has
 * swept its rows. Each then sends `swept` to every group.
 *
 * A partition says so only when the commands for its rows are concluded. So any command that a group stamps after it has
 * heard from all is ordered after those, wherever it goes.
 */
import { type Command, type Item, type LayoutView, MAX_GROUPS, nameCodec } from '../byzcast/index.js'
import { bool, decode, decodeValue, encode, type Infer, list, struct, uint } from '../codec/index.js'
import { type Application, tableBehind } from '../partitions/index.js'
import type { StateView, WritableState } from '../state/index.js'
import { systemKey } from './keys.js'

const names = list(nameCodec, Number.MAX_SAFE_INTEGER)
export const indexesCodec = struct({
  /** The version that the partitions are sweeping for, or last did. */
  version: uint,
  /** The names of the indexes' tables. */
  built: names,
  /** The application's tables whose rows may have entries, also in indexes that have been dropped. */
  indexed: names,
  /** The partitions that have yet to say that they have swept. */
  awaited: list(nameCodec, MAX_GROUPS),
  /** Whether this group is a partition, and has yet to say so. */
  owesWord: bool,
})
type IndexesRecord = Infer<typeof indexesCodec>

export interface IndexesHost {
  readonly layout: LayoutView
  readonly group: string
  /** The version in force. */
  application(): Application
  send(neighbour: string, item: Item): void
}

const NO_INDEXES: IndexesRecord = { version: 0, built: [], indexed: [], awaited: [], owesWord: false }

const indexedIn = ({ indexes }: Application): string[] => [...new Set([...indexes].map(tableBehind))]

export class Indexes {
  /** Those of the version in force that may not be complete. */
  unbuilt: readonly string[] = []
  private record = NO_INDEXES
  private saved: IndexesRecord

  /** In a state that `isNew`, every table is empty, and so every index complete. */
  constructor(
    private readonly host: IndexesHost,
    state: StateView,
    isNew: boolean,
  ) {
    const stored = state.get(systemKey('indexes'))
    const application = host.application()
    this.saved = stored ? decode(indexesCodec, stored) : NO_INDEXES
    const isBuilt = isNew && application.indexes.size > 0
    this.become(
      isBuilt
        ? { ...NO_INDEXES, built: [...application.indexes], indexed: indexedIn(application) }
        : this.saved,
    )
  }

  /** The tables whose rows a sweep must give their entries. */
  get tables(): readonly string[] {
    return this.record.indexed
  }

  get owesWord(): boolean {
    return this.record.owesWord
  }

  /** A version has taken effect with this command, whose arguments name the tables that its migration writes. */
  onMigration({ version, args }: Command): void {
    const { layout, group } = this.host
    const application = this.host.application()
    const indexed = [...new Set([...this.record.indexed, ...indexedIn(application)])].sort()
    if (indexed.length === 0) return
    const written = decodeValue(args) as string[]
    const built = this.record.built.filter(
      (name) => application.indexes.has(name) && !written.includes(tableBehind(name)),
    )
    const awaited = layout.partitioner.names
    this.become({ version, built, indexed, awaited, owesWord: awaited.includes(group) })
  }

  /** This partition has no rows left to sweep. */
  onSweepOver(): void {
    if (!this.owesWord) return
    this.become({ ...this.record, owesWord: false })
    this.onSwept(undefined, { kind: 'swept', partition: this.host.group, version: this.record.version })
  }

  onSwept(from: string | undefined, item: Extract<Item, { kind: 'swept' }>): void {
    const { host, record } = this
    for (const neighbour of host.layout.tree.neighboursOf(host.group))
      if (neighbour !== from) host.send(neighbour, item)
    if (item.version !== record.version || !record.awaited.includes(item.partition)) return
    const awaited = record.awaited.filter((name) => name !== item.partition)
    if (awaited.length > 0) return this.become({ ...record, awaited })
    const application = host.application()
    // A table that this version lacks could not be swept, and a later one may have it again.
    const indexed = record.indexed.filter((name) => application.tables.get(name)?.indexes.length !== 0)
    this.become({ ...record, awaited, built: [...application.indexes], indexed })
  }

  save(state: WritableState): void {
    if (this.record !== this.saved) state.set(systemKey('indexes'), encode(indexesCodec, this.record))
    this.saved = this.record
  }

  private become(record: IndexesRecord): void {
    this.record = record
    this.unbuilt = [...this.host.application().indexes].filter((name) => !record.built.includes(name))
  }
}

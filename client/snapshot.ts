/** Whole tables as a snapshot has them, merged from the partitions into one order. */
import TinyQueue from 'tinyqueue'
import { ByzgroveError, compareText } from '../base/index.js'
import { decode, decodeValue } from '../codec/index.js'
import {
  type ApplicationSource,
  decodeKey,
  encodeKey,
  justAfter,
  type Key,
  type KeyRange,
  KEYS_END,
  type PageOptions,
  spanOf,
  type TableDescription,
  timerRowCodec,
  TIMERS,
} from '../partitions/index.js'
import type { Lease, Row, Scan } from './lease.js'
import type { Snapshot, Timer } from './types.js'

type Table = Pick<TableDescription, 'prefix' | 'class'>

export function snapshotOf<App extends ApplicationSource>(
  lease: Lease,
  tableOf: (table: string | { readonly name: string }) => Table,
  reads: { readonly call: unknown; readonly concat: unknown },
): Snapshot<App> {
  return {
    ...(reads as Pick<Snapshot<App>, 'call' | 'concat'>),
    async *entries(table, range, options) {
      for await (const [key, value] of rowsOf(lease, tableOf(table), range, options))
        yield [decodeKey(key), decodeValue(value)] as never
    },
    timers: (range, options) => timersOf(lease, range, options),
    close: () => lease.end(),
    [Symbol.asyncDispose]: () => lease.end(),
  }
}

export async function* timersOf(
  lease: Lease,
  range?: KeyRange,
  options?: PageOptions<Key>,
): AsyncGenerator<Timer, void> {
  for await (const [key, row] of rowsOf(lease, { prefix: TIMERS, class: undefined }, range, options)) {
    const { atMs, everyMs, isWaiting, failure, request } = decode(timerRowCodec, row)
    const args = decodeValue(request.args) as unknown[]
    yield { id: decodeKey(key), command: request.name, args, atMs, everyMs, isWaiting, failure }
  }
}

function scanOf({ prefix }: Table, range: KeyRange | undefined, options: PageOptions<Key> = {}): Scan {
  const { reverse = false, limit = Infinity, after } = options
  if (limit !== Infinity && !(Number.isSafeInteger(limit) && limit >= 0))
    throw new ByzgroveError('bad-option', `limit must be a whole number from 0, not ${String(limit)}.`)
  let { from, to } = range === undefined ? { from: '', to: KEYS_END } : spanOf(range)
  const cursor = after === undefined ? undefined : encodeKey(after)
  if (cursor !== undefined && reverse && cursor < to) to = cursor
  if (cursor !== undefined && !reverse && cursor >= from) from = justAfter(cursor)
  return { prefix, from, to, reverse, limit }
}

/** It holds one page of each partition. */
async function* rowsOf(
  lease: Lease,
  table: Table,
  range?: KeyRange,
  options?: PageOptions<Key>,
): AsyncGenerator<Row, void> {
  const scan = scanOf(table, range, options)
  if (scan.from >= scan.to) return
  const claim = table.class === undefined ? scan : { from: table.class, to: undefined }
  const partitions = lease.connection.layout.partitioner.destinations('command', [{ ...claim, write: false }])
  type Source = { pages: AsyncGenerator<Row[], void>; rows: Row[]; place: number }
  const keyOf = ({ rows, place }: Source): string => rows[place]![0]
  const sources = new TinyQueue<Source>(
    [],
    (a, b) => (scan.reverse ? -1 : 1) * compareText(keyOf(a), keyOf(b)),
  )
  const turnPage = async (pages: Source['pages']): Promise<void> => {
    const { value: rows } = await pages.next()
    if (rows) sources.push({ pages, rows, place: 0 })
  }
  await Promise.all(partitions.map((partition) => turnPage(lease.pagesOf(partition, scan))))
  for (let left = scan.limit, source = sources.pop(); source; source = sources.pop()) {
    // A slow consumer may take longer over one page than the lease lasts.
    lease.keep()
    yield source.rows[source.place++]!
    if (--left === 0) return
    if (source.place < source.rows.length) sources.push(source)
    else await turnPage(source.pages)
  }
}

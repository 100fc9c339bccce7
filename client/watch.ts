/** The change feed as an async iterator. */
import type { KeyRange, TableDescription } from '../partitions/index.js'
import type { Connection } from './connection.js'
import { FeedReader } from './feed-reader.js'
import { promised } from './listener.js'
import type { CallOptions, Change, ChangeFeed, WatchOptions } from './types.js'

export class Watch<Value> implements ChangeFeed<Value> {
  readonly started: Promise<string>
  private readonly reader: FeedReader<Value>
  private readonly changes: AsyncGenerator<Change<Value>, void>

  constructor(
    connection: Connection,
    table: TableDescription,
    keys: KeyRange | undefined,
    options: CallOptions & WatchOptions,
  ) {
    this.reader = new FeedReader(connection, table, keys, options)
    this.started = promised((listener) => this.reader.start(listener))
    // A caller that never awaits `started` gets its error from the iterator, so it is no unhandled rejection.
    this.started.catch(() => {})
    this.changes = this.follow()
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  next(): Promise<IteratorResult<Change<Value>>> {
    return this.changes.next()
  }

  return(): Promise<IteratorResult<Change<Value>>> {
    this.reader.stop()
    return this.changes.return()
  }

  private async *follow(): AsyncGenerator<Change<Value>, void> {
    await this.started
    for (;;) {
      const changes = await promised<Iterable<Change<Value>> | undefined>((each) => this.reader.read(each))
      if (!changes) return
      for (const change of changes) yield change
    }
  }
}

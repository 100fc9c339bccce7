/**
 * The change feed. It asks every replica for the changes after its cursor, and passes on the longest
 * stretch on which f + 1 agree. A faulty replica can so neither add a change nor leave one out.
 */
import { ByzgroveError } from '../base/index.js'
import { decodeValue, encodeValue, equalBytes, NO_BYTES } from '../codec/index.js'
import type { Tally } from '../crypto/index.js'
import {
  decodeKey,
  type KeyRange,
  range,
  type Span,
  spanOf,
  splitStoredKey,
  storedKey,
  type TableDescription,
} from '../partitions/index.js'
import { type MessageOf, RESERVED } from '../wire/index.js'
import type { Connection } from './connection.js'
import { forAll, type Listener } from './listener.js'
import { startInquiry } from './questions.js'
import { callGroup } from './reserved.js'
import type { CallOptions, Change, WatchOptions } from './types.js'

type Page = MessageOf<'changes'>

/** An idle feed asks this often. */
const POLL_TICKS = 2

function sameBelow(upTo: number, a: Page['changes'], all: Page['changes']): boolean {
  const b = all.filter(({ number }) => number < upTo)
  const same = ({ number, key, value }: Page['changes'][number], at: number): boolean =>
    number === b[at]!.number &&
    key === b[at]!.key &&
    equalBytes(value ?? NO_BYTES, b[at]!.value ?? NO_BYTES) &&
    !value === !b[at]!.value
  return a.length === b.length && a.every(same)
}

/** The farthest page past `after` that f + 1 of these bear out. */
function agreedPage(pages: Tally<Page>, after: number): Page | undefined {
  const isBorneOut = ({ upTo, changes, expired }: Page): boolean => {
    const agrees = (other: Page): boolean =>
      expired
        ? other.expired
        : !other.expired && other.upTo >= upTo && sameBelow(upTo, changes, other.changes)
    return pages.reaches('weakQuorum', agrees)
  }
  return pages
    .values()
    .filter((page) => page.expired || page.upTo > after)
    .sort((a, b) => b.upTo - a.upTo)
    .find(isBorneOut)
}

export class FeedReader<Value> {
  /** For each partition, the number of the next change to hand out. */
  private readonly positions = new Map<string, number>()
  private readonly partitions: readonly string[]
  private readonly span: Span
  private readonly stopping = new AbortController()
  private turn = 0

  constructor(
    private readonly connection: Connection,
    private readonly table: TableDescription,
    keys: KeyRange | undefined,
    private readonly options: CallOptions & WatchOptions,
  ) {
    const { from, to } = spanOf(keys ?? range())
    const { partitioner } = connection.layout
    this.span = { from: storedKey(table.name, from), to: storedKey(table.name, to) }
    const everywhere = table.class !== undefined || from >= to
    this.partitions = everywhere
      ? partitioner.names
      : partitioner.destinations('multicast', [{ from, to, write: false }])
  }

  get reached(): ReadonlyMap<string, number> {
    return this.positions
  }

  /** Gives the cursor of the feed's start. */
  start(listener: Listener<string>): void {
    const { connection, table, options, partitions } = this
    const resumed = options.from === undefined ? new Map<string, number>() : this.parse(options.from)
    if (resumed instanceof ByzgroveError) return listener.reject(resumed)
    const resolve = (starts: unknown[]): void => {
      for (const [place, partition] of partitions.entries()) {
        const position = resumed.get(partition) ?? (starts[place] as number)
        if (position > (starts[place] as number))
          return listener.reject(
            new ByzgroveError('bad-cursor', `The cursor lies in the future of ${partition}.`),
          )
        this.positions.set(partition, position)
      }
      listener.resolve(this.cursor)
    }
    forAll<string, unknown>(
      partitions,
      (partition, each) =>
        callGroup(connection, partition, RESERVED.watch, encodeValue(table.name), options, each),
      { resolve, reject: (error) => listener.reject(error) },
    )
  }

  /** Gives some changes of one partition, or nothing once stopped. Take them all before reading again. */
  read(listener: Listener<Iterable<Change<Value>> | undefined>): void {
    this.nextPage(this.turn++, {
      resolve: ({ partition, page }) => {
        if (!page.expired) return listener.resolve(this.changesOf(partition, page))
        const remedy = 'Watch from now, read the table afresh, and keep up or save cursors more often.'
        const message = `${partition} no longer keeps the changes after this cursor. ${remedy}`
        listener.reject(new ByzgroveError('cursor-expired', message))
      },
      reject: (error) =>
        this.stopping.signal.aborted ? listener.resolve(undefined) : listener.reject(error),
    })
  }

  stop(): void {
    this.stopping.abort()
  }

  private get scope(): string[] {
    const { name, incarnation } = this.connection.layout.cluster
    return [name, incarnation, this.table.name]
  }

  private get cursor(): string {
    return Buffer.from(JSON.stringify([...this.scope, [...this.positions]])).toString('base64url')
  }

  private parse(cursor: string): Map<string, number> | ByzgroveError {
    const { partitions } = this
    let scope: unknown[] = []
    let positions = new Map<string, number>()
    try {
      scope = [...(JSON.parse(Buffer.from(cursor, 'base64url').toString()) as unknown[])]
      positions = new Map(scope.pop() as [string, number][])
    } catch {
      // A cursor that does not parse fails the check below, like any other that is wrong.
    }
    const isPosition = (value = -1): boolean => Number.isSafeInteger(value) && value >= 0
    if (String(scope) === String(this.scope) && partitions.every((each) => isPosition(positions.get(each))))
      return positions
    return new ByzgroveError(
      'bad-cursor',
      'The cursor is not from a feed of this table and range, in this life of the cluster.',
    )
  }

  private *changesOf(partition: string, page: Page): Iterable<Change<Value>> {
    const { positions } = this
    for (const { number, key: stored, value } of page.changes) {
      positions.set(partition, number + 1)
      const key = decodeKey(splitStoredKey(stored).key)
      yield {
        partition,
        key,
        value: value && (decodeValue(value) as Value),
        deleted: !value,
        cursor: this.cursor,
      }
    }
    positions.set(partition, page.upTo)
  }

  /** Partitions take turns at being asked first, so that a busy one cannot starve the others. */
  private nextPage(turn: number, listener: Listener<{ partition: string; page: Page }>): void {
    const { connection, partitions, positions, span, options, stopping } = this
    const pages = new Map<string, Page>()
    const refusers = new Set<string>()
    const signal = options.signal ? AbortSignal.any([options.signal, stopping.signal]) : stopping.signal
    startInquiry(
      connection,
      { signal, timeoutMs: Infinity },
      {
        what: 'The change feed',
        ask(number, ticks) {
          const due =
            ticks === 0 ? [partitions[turn % partitions.length]!] : ticks % POLL_TICKS === 1 ? partitions : []
          for (const each of due)
            connection.send(connection.committeeOf(each).keys, {
              kind: 'ask-changes',
              number,
              after: positions.get(each)!,
              ...span,
            })
        },
        hear(from, answer) {
          const partition = partitions.find((each) => connection.committeeOf(each).keys.includes(from))
          if (partition === undefined) return undefined
          const committee = connection.committeeOf(partition)
          if (answer.kind === 'declined') {
            refusers.add(from)
            if (committee.poll((key) => refusers.has(key) || undefined).reaches('weakQuorum'))
              throw new ByzgroveError('not-authorized', 'The change feed needs the role observer.')
          }
          if (answer.kind !== 'changes') return undefined
          pages.set(from, answer)
          const page = agreedPage(
            committee.poll((key) => pages.get(key)),
            positions.get(partition)!,
          )
          return page && { partition, page }
        },
      },
      listener,
    )
  }
}

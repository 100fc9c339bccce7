/** A client's hold on a snapshot, and the pages that it reads from it. */
import { ByzgroveError } from '../base/index.js'
import { decode, encode } from '../codec/index.js'
import { isAddedSince, justAfter, levelTooLow, type Span } from '../partitions/index.js'
import {
  leaseCodec,
  type Page,
  pageCodec,
  type PageRequest,
  pageRequestCodec,
  RESERVED,
  SNAPSHOT_LIMITS,
} from '../wire/index.js'
import { errorFor } from './call.js'
import type { Connection } from './connection.js'
import { askGroup } from './reserved.js'
import type { CallOptions, SnapshotOptions } from './types.js'

/** An encoded key and its encoded value. */
export type Row = readonly [key: string, value: Uint8Array]

export interface Scan extends Span {
  readonly prefix: string
  readonly reverse: boolean
  readonly limit: number
}

const LEAST_LEASE_MS = 1000
/** A page that was sent once and not kept is simply asked for again. */
const PAGE_TRIES = 3

export class Lease {
  private renewedAt: number
  private isEnded = false

  private constructor(
    readonly connection: Connection,
    readonly id: number,
    private readonly leaseMs: number,
    private readonly options: CallOptions,
  ) {
    this.renewedAt = connection.now()
  }

  static async take(connection: Connection, options: CallOptions & SnapshotOptions): Promise<Lease> {
    const { leaseMs = SNAPSHOT_LIMITS.leaseMs } = options
    if (!Number.isInteger(leaseMs) || leaseMs < LEAST_LEASE_MS || leaseMs > SNAPSHOT_LIMITS.mostLeaseMs) {
      const message = `leaseMs must be a whole number from ${LEAST_LEASE_MS} to ${SNAPSHOT_LIMITS.mostLeaseMs}, not ${String(leaseMs)}.`
      throw new ByzgroveError('bad-option', message)
    }
    const args = encode(leaseCodec, { snapshot: 0, leaseMs })
    const id = await askGroup(
      connection,
      connection.layout.tree.root,
      RESERVED.snapshot,
      args,
      options,
    ).catch((error: ByzgroveError) =>
      Promise.reject(error.code === 'unknown-command' ? errorFor(levelTooLow('A snapshot')) : error),
    )
    return new Lease(connection, id as number, leaseMs, options)
  }

  /** Call at each use. If a renewal fails, a later use finds the snapshot over and says so. */
  keep(): void {
    const now = this.connection.now()
    if (this.isEnded || now - this.renewedAt < this.leaseMs / 4) return
    this.renewedAt = now
    void this.renew(this.leaseMs, this.options)
  }

  async end(): Promise<void> {
    if (this.isEnded) return
    this.isEnded = true
    await this.renew(0, { timeoutMs: Math.min(this.options.timeoutMs ?? Infinity, this.leaseMs) })
  }

  /** One partition's rows, a page at a time. */
  async *pagesOf(partition: string, { prefix, reverse, limit, ...span }: Scan): AsyncGenerator<Row[], void> {
    let { from, to } = span
    let begun: Uint8Array = new Uint8Array(0)
    while (limit > 0 && from < to) {
      const wanted = Math.min(limit, SNAPSHOT_LIMITS.pageRows)
      const page = await this.page(partition, {
        snapshot: this.id,
        prefix,
        from,
        to,
        reverse,
        rows: wanted,
        skip: begun.length,
      })
      const rows = page.rows.map(({ key, value }, place): Row => [
        key,
        place === 0 ? Buffer.concat([begun, value]) : value,
      ])
      const cut = page.isCut ? rows.pop() : undefined
      begun = cut?.[1] ?? new Uint8Array(0)
      const present = rows.filter(([, value]) => !isAddedSince(value))
      if (present.length > 0) yield present
      if (page.isLast) return
      // A key may be added just before the row that was cut, so the next page starts at that very row.
      const key = page.rows.at(-1)!.key
      if (reverse) to = cut ? justAfter(key) : key
      else from = cut ? key : justAfter(key)
      limit -= present.length
    }
  }

  private async page(partition: string, request: PageRequest): Promise<Page> {
    for (let tries = 1; ; tries++) {
      this.keep()
      try {
        const args = encode(pageRequestCodec, request)
        return decode(
          pageCodec,
          (await askGroup(this.connection, partition, RESERVED.page, args, this.options)) as Uint8Array,
        )
      } catch (error) {
        if ((error as ByzgroveError).code !== 'result-unavailable' || tries === PAGE_TRIES) throw error
      }
    }
  }

  /** It never rejects: a lease that is not renewed or ended runs out by itself. */
  private renew(leaseMs: number, options: CallOptions): Promise<unknown> {
    const { connection, id: snapshot } = this
    const args = encode(leaseCodec, { snapshot, leaseMs })
    return askGroup(connection, connection.layout.tree.root, RESERVED.lease, args, options).catch(
      () => undefined,
    )
  }
}

/** Reads a snapshot's queue again and again while others push and pop. Every reading must give the same rows. */
import type { ByzgroveError } from '../../../base/index.js'
import { callGroup } from '../../../client/index.js'
import { decode, encode, toHex } from '../../../codec/index.js'
import { encodeKey, isAddedSince, KEYS_END } from '../../../partitions/index.js'
import { pageCodec, pageRequestCodec, RESERVED, SNAPSHOT_LIMITS } from '../../../wire/index.js'
import type { ClientHost, World } from '../../world/index.js'
import { Violation } from '../violation.js'
import { QUEUE } from './commands.js'

const READINGS = 4

export interface PagesListener {
  onPage(): void
  onViolation(violation: Violation): void
  onEnd(error?: ByzgroveError): void
}

export function rereadQueue(
  world: World,
  { connection }: ClientHost,
  snapshot: number,
  listener: PagesListener,
): void {
  const { prefix } = world.applications[0]!.tables.get('queue')!
  const partition = connection.layout.partitioner.ownerOfKey(encodeKey([...QUEUE]))
  const request = {
    snapshot,
    prefix,
    from: '',
    to: KEYS_END,
    reverse: false,
    rows: SNAPSHOT_LIMITS.pageRows,
    skip: 0,
  }
  const readings = new Set<string>()
  const read = (left: number): void => {
    if (left === 0) return listener.onEnd()
    callGroup(
      connection,
      partition,
      RESERVED.page,
      encode(pageRequestCodec, request),
      { timeoutMs: Infinity },
      {
        resolve(encoded) {
          const { rows, isLast } = decode(pageCodec, encoded as Uint8Array)
          const present = rows.filter(({ value }) => !isAddedSince(value))
          if (isLast) readings.add(JSON.stringify(present.map(({ key, value }) => [key, toHex(value)])))
          if (readings.size > 1)
            listener.onViolation(new Violation('linearizability', `snapshot ${snapshot} has changed`))
          listener.onPage()
          read(left - 1)
        },
        reject: (error) => (error.code === 'result-unavailable' ? read(left - 1) : listener.onEnd(error)),
      },
    )
  }
  read(READINGS)
}

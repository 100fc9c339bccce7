import { Lease, type Timer, timersOf } from '../../client/index.js'
import { formatJson } from '../json.js'
import { formatTable, print, tell } from '../output.js'
import { targetOf, type TargetOptions, withConnection } from '../target.js'

interface TimersOptions extends TargetOptions {
  readonly failed?: boolean
  readonly json?: boolean
  readonly limit?: number
}

/** A table is laid out in memory, and read by a person. */
const TABLE_ROWS = 100

export async function timers(options: TimersOptions): Promise<void> {
  const { failed, json, limit = json ? Infinity : TABLE_ROWS } = options
  const rows: string[][] = []
  let count = 0
  await withConnection(targetOf(options), async ({ connection }) => {
    const lease = await Lease.take(connection, {})
    try {
      for await (const timer of timersOf(lease)) {
        if (failed && !timer.failure) continue
        if (++count > limit) break
        if (json) print(formatJson(timer))
        else rows.push(rowOf(timer))
      }
    } finally {
      await lease.end()
    }
  })
  if (rows.length > 0) print(formatTable([['ID', 'COMMAND', 'DUE', 'EVERY', 'STATE'], ...rows]))
  if (count === 0) tell(failed ? 'No timer has failed.' : 'There are no timers.')
  if (count > limit) tell(`There are more than these ${limit}. Raise --limit to see them.`)
}

function rowOf({ id, command, atMs, everyMs, isWaiting, failure }: Timer): string[] {
  const state = !failure
    ? 'waiting'
    : `${isWaiting ? 'waiting, last ' : ''}failed at ${timeOf(failure.atMs)} with ${failure.code}: ${failure.message}`
  return [formatJson(id), command, timeOf(atMs), everyMs === undefined ? '-' : `${everyMs} ms`, state]
}

const timeOf = (ms: number): string => new Date(ms).toJSON() ?? String(ms)

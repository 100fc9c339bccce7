/** YCSB D and E, which insert records, and read the latest ones or short ranges. */
import { makeRecord } from '../record.js'
import type { Book } from './book.js'
import { zipfRanks } from './distribution.js'
import { loadRecords } from './key-value.js'
import type { Keyspace } from './keyspace.js'
import type { Step, Workload, WorkloadContext } from './workload.js'

const MAX_SCAN_KEYS = 100
const MAX_SCAN_BYTES = 512 * 1024

export function growing(
  { settings, random }: WorkloadContext,
  keys: Keyspace,
  reads: 'latest' | 'ranges',
): Workload {
  const { payloadBytes, readPercent, distribution } = settings
  const age = distribution === 'zipf' ? zipfRanks(keys.size, random) : keys.index
  const longest = Math.max(1, Math.min(MAX_SCAN_KEYS, Math.floor(MAX_SCAN_BYTES / payloadBytes)))
  // Every index below `whole` is stored. `early` holds those above it that are.
  const ends = keys.anchors.map(() => ({ next: keys.size, whole: keys.size, early: new Set<number>() }))
  let book: Book

  function insert(partition: number): Step {
    const end = ends[partition]!
    const index = end.next++
    const check = (answer: unknown): boolean => {
      end.early.add(index)
      while (end.early.delete(end.whole)) end.whole++
      return answer === undefined
    }
    return {
      name: 'put',
      args: [[keys.anchors[partition], index], makeRecord(payloadBytes, index, 0)],
      check,
    }
  }

  function readLatest(partition: number): Step {
    const index = ends[partition]!.whole - 1 - age()
    return {
      name: 'get',
      args: [[keys.anchors[partition], index]],
      check: (value) => book.isRecordOf(index, value),
    }
  }

  function scan(partition: number): Step {
    const from = keys.index()
    const to = Math.min(ends[partition]!.whole, from + 1 + Math.floor(random() * longest))
    const check = (values: unknown): boolean =>
      Array.isArray(values) &&
      values.length === to - from &&
      values.every((value, offset) => book.isRecordOf(from + offset, value))
    return { name: 'scan', args: [keys.anchors[partition], from, to], check }
  }

  return {
    async setup(call) {
      book = await loadRecords(keys, call, payloadBytes)
    },
    next: () =>
      (!keys.chance(readPercent) ? insert : reads === 'latest' ? readLatest : scan)(keys.partition()),
  }
}

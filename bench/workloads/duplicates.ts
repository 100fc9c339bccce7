/**
 * The search for values that several partitions hold, from Ceolin's thesis. Under model C the tree
 * finds them. Under A and B the client gets every value, and must.
 */
import type { Keyspace } from './keyspace.js'
import { resultsOf, type Workload, type WorkloadContext } from './workload.js'

/** One value in this many is in every partition. */
const SHARED_EVERY = 10

function repeatedIn(parts: readonly Map<number, number>[]): number[] {
  const [seen, repeated] = [new Set<number>(), new Set<number>()]
  for (const part of parts) for (const value of part.keys()) (seen.has(value) ? repeated : seen).add(value)
  return [...repeated]
}

export function duplicates({ settings }: WorkloadContext, keys: Keyspace): Workload {
  const valueOf = (partition: number, index: number): number =>
    index % SHARED_EVERY === 0 ? index : keys.row(partition + 1, index)
  const isShared = (value: number): boolean => value < keys.size && value % SHARED_EVERY === 0
  return {
    payload: `${keys.size} numbers from each partition`,
    setup: (call) => keys.loadOnce('duplicates', () => keys.fillNumbers(call, valueOf)),
    next() {
      const count = keys.chance(settings.multiPercent) ? settings.destinations : 1
      const check = (answer: unknown): boolean => {
        const found = settings.model === 'c' ? (answer as number[]) : repeatedIn(resultsOf(settings, answer))
        return found.length === (count > 1 ? Math.ceil(keys.size / SHARED_EVERY) : 0) && found.every(isShared)
      }
      const anchors = keys.partitions(count).map((partition) => keys.anchors[partition])
      return { name: 'duplicates', args: [anchors, keys.size], check }
    },
  }
}

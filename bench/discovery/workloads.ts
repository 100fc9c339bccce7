/** The bank's transfer in its dearer forms, and inserts into a table with a unique index. */
import { isDeepStrictEqual } from 'node:util'
import type { Testbed } from '../testbeds/testbed.js'
import { bank } from '../workloads/bank.js'
import type { Keyspace } from '../workloads/keyspace.js'
import type { Workload, WorkloadContext } from '../workloads/workload.js'

const LOOKED_UP = 100

/** Texts that no earlier run on this cluster has used. A repeated key or name would cost less than a new one. */
function freshTexts(testbed: Testbed): () => string {
  const run = Math.floor(testbed.kind === 'simulated' ? testbed.nowMs() : Date.now())
  let count = 0
  return () => `${run}-${count++}`
}

export const discoveredBank = (context: WorkloadContext, keys: Keyspace): Workload =>
  bank(context, keys, () => ({ name: 'transferDiscovered' }))

export function idempotentBank(context: WorkloadContext, keys: Keyspace, testbed: Testbed): Workload {
  const fresh = freshTexts(testbed)
  return bank(context, keys, () => ({ idempotencyKey: fresh() }))
}

/** In `--multi` percent of the inserts, the row and its index entry are in different partitions. */
export function uniqueIndex({ settings }: WorkloadContext, keys: Keyspace, testbed: Testbed): Workload {
  const { multiPercent = 0 } = settings
  const fresh = freshTexts(testbed)
  const latest: { id: unknown; name: unknown }[] = []
  let answered = 0
  return {
    payload: 'a key and a name',
    next() {
      const [home, away = home] = keys.partitions(keys.chance(multiPercent) ? 2 : 1)
      const text = fresh()
      const [id, name] = [
        [keys.anchors[home!], `user ${text}`],
        [keys.anchors[away!], `name ${text}`],
      ]
      const check = (answer: unknown): boolean => {
        latest[answered++ % LOOKED_UP] = { id, name }
        return answer === undefined
      }
      return { name: 'register', args: [id, name], check }
    },
    async verify(call) {
      const found = await Promise.all(latest.map(({ name }) => call('userNamed', name)))
      const lost = latest.filter(({ id }, place) => !isDeepStrictEqual(found[place], id)).length
      return lost === 0 ? [] : [`The index does not lead to ${lost} of the last ${latest.length} rows.`]
    },
    report: () => ({
      conditions: {
        workload: `unique-index, new rows, ${multiPercent}% with the index entry in another partition`,
      },
    }),
  }
}

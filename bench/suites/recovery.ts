/** Restart and state transfer on real replicas, and the cost of one checkpoint on a replica's own files. */
import { setTimeout as sleep } from 'node:timers/promises'
import { assert, ByzgroveError } from '../../base/index.js'
import { encodeValue } from '../../codec/index.js'
import { encodeKey } from '../../partitions/index.js'
import { withData } from '../../runtime/data.js'
import { Random } from '../../sim/world/random.js'
import { StateStore } from '../../state/index.js'
import type { ReplicaReport } from '../../wire/index.js'
import { callerOf } from '../load.js'
import { makeRecord } from '../record.js'
import { highest } from '../usage.js'
import type { Caller } from '../workloads/workload.js'
import type { Site } from './suite.js'

export const VALUE_BYTES = 1000
export const COST_WRITES = 4000
const COST_ROUNDS = 5
/** The anchor of a cluster's only partition. */
const ANCHOR = 0
/** In checkpoints: enough that peers have cut their logs, and can offer only their state. */
const LAG_INTERVALS = 10
const PATIENCE_MS = 180_000

const withCaller = <T>({ testbed }: Site, use: (call: Caller) => Promise<T>): Promise<T> =>
  testbed.withClients(1, ([connection]) => use(callerOf(testbed, connection!)))

async function reportOf({ testbed }: Site, id: string): Promise<ReplicaReport | undefined> {
  return (await testbed.read()).find((reading) => reading.id === id)?.report
}

/** Repeats `step` until it gives true. */
async function until(what: string, step: () => Promise<boolean>): Promise<void> {
  const deadlineMs = performance.now() + PATIENCE_MS
  while (!(await step())) {
    if (performance.now() > deadlineMs) throw new ByzgroveError('unreachable', `Waited in vain for ${what}.`)
  }
}

/** Orders batches until the replica's disk holds a checkpoint of everything that was ordered before. */
async function untilSaved(site: Site, id: string, writeBatches: () => Promise<void>): Promise<void> {
  const loadedAt = highest((await site.testbed.read()).map(({ report }) => report.decided))
  const { checkpointBatches } = site.testbed.cluster.tuning
  // A stable checkpoint reaches the disk a little later, so this leaves a margin of two.
  const wanted = loadedAt + 3 * checkpointBatches
  await until(`${id} to save the loaded state`, async () => {
    await writeBatches()
    const report = await reportOf(site, id)
    return !!report && Math.min(report.stable, report.executed) >= wanted
  })
}

/** From starting the killed replica's process to its first ordered answer. */
export async function restartMs(site: Site): Promise<number> {
  const replica = [...site.local.processes.values()][0]!
  replica.signal('SIGKILL')
  await replica.exited
  const startedMs = performance.now()
  await site.local.startReplica(replica.id).listening
  return withCaller(site, async (call) => {
    await call('get', [ANCHOR, 0])
    return performance.now() - startedMs
  })
}

/** What a backup fetches after it has missed changes to a hundredth of the keys, all adjacent. */
export function fetchedBytes(site: Site, keys: number): Promise<number> {
  const { testbed, local } = site
  const [first, changed] = [keys / 2, keys / 100]
  return withCaller(site, async (call) => {
    let writes = 0
    const write = (): Promise<unknown> => {
      const index = first + (writes++ % changed)
      return call('put', [ANCHOR, index], makeRecord(VALUE_BYTES, index, writes))
    }
    const writeBatches = async (): Promise<void> => {
      for (let batch = 0; batch < 32; batch++) await Promise.all(Array.from({ length: 8 }, write))
    }
    const readings = await testbed.read()
    const { id } = readings.find(({ report }) => !report.primary)!
    const leader = readings.find(({ report }) => report.primary)!
    const { checkpointBatches } = testbed.cluster.tuning
    await untilSaved(site, id, writeBatches)
    await local.processes.get(id)!.stop()
    const stoppedAt = (await reportOf(site, leader.id))!.decided
    const writesBefore = writes
    let stable = 0
    await until('the group to move on', async () => {
      await writeBatches()
      stable = (await reportOf(site, leader.id))?.stable ?? 0
      return writes - writesBefore >= changed && stable >= stoppedAt + LAG_INTERVALS * checkpointBatches
    })
    await local.startReplica(id).listening
    let report: ReplicaReport | undefined
    await until(`${id} to catch up`, async () => {
      await sleep(100)
      report = await reportOf(site, id)
      return report?.phase === 'serving' && report.executed >= stable
    })
    // Nothing fetched would mean that it replayed the log, which is not what is being measured.
    return report!.counters['fetched-bytes'] || NaN
  })
}

export interface CheckpointCost {
  readonly timeMs: number
  readonly bytes: number
}

/** The median checkpoint of writes spread over all keys. It ends the cluster, and spoils its data. */
export async function checkpointCost(site: Site, keys: number): Promise<CheckpointCost> {
  const { local, testbed } = site
  const { cluster, application } = testbed
  const { name: group, replicas } = cluster.groups[0]!
  const { id } = replicas[0]!
  await withCaller(site, (call) =>
    untilSaved(site, id, async () => {
      for (let batch = 0; batch < 32; batch++)
        await call('put', [ANCHOR, 0], makeRecord(VALUE_BYTES, 0, batch))
    }),
  )
  await local.stop()
  const { prefix } = application.tables.get('items')!
  const random = new Random(1)
  return withData(
    { cluster, group, id, application: application.name },
    local.folder.dataOf(id),
    async (data) => {
      let onDamage!: (error: Error) => void
      const damaged = new Promise<never>((_resolve, reject) => (onDamage = reject))
      const state = new StateStore({ disk: data.state, defer: setImmediate, firstLane: 0, onDamage })
      const costs: CheckpointCost[] = []
      try {
        assert(state.get(prefix + encodeKey([ANCHOR, keys - 1])), 'the files hold the whole state')
        for (let round = 1; round <= COST_ROUNDS; round++) {
          for (let write = 0; write < COST_WRITES; write++) {
            const index = random.below(keys)
            state.set(prefix + encodeKey([ANCHOR, index]), encodeValue(makeRecord(VALUE_BYTES, index, round)))
          }
          const { position, certificate } = state.saved!
          const [startedMs, before] = [performance.now(), state.stats().writtenBytes]
          state.checkpoint(position + 1, () => {})
          await Promise.race([
            damaged,
            new Promise<void>((done) => state.commit(position + 1, certificate, done)),
          ])
          costs.push({ timeMs: performance.now() - startedMs, bytes: state.stats().writtenBytes - before })
        }
      } finally {
        state.close()
      }
      const median = (figure: keyof CheckpointCost): number =>
        costs.map((cost) => cost[figure]).sort((a, b) => a - b)[COST_ROUNDS >> 1]!
      return { timeMs: median('timeMs'), bytes: median('bytes') }
    },
  )
}

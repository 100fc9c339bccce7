import { setTimeout as sleep } from 'node:timers/promises'
import { inspectCluster, provenEvidence } from '../runtime/inspect.js'
import type { OpenConnection } from '../runtime/open-connection.js'
import { Sampler } from './sampler.js'
import type { Snapshot } from './snapshot.js'

const PERIOD_MS = 1000
const ANSWER_TIMEOUT_MS = 2000

/** Asks the replicas once a second, however many browsers are watching. */
export async function* watchCluster(open: OpenConnection, signal: AbortSignal): AsyncGenerator<Snapshot> {
  const sampler = new Sampler(open.cluster)
  while (!signal.aborted) {
    const timeMs = performance.now()
    const statuses = await inspectCluster(open, ANSWER_TIMEOUT_MS)
    const evidence = provenEvidence(open, statuses)
    yield sampler.add({ timeMs, committees: open.connection.committees(), statuses, evidence })
    await sleep(Math.max(0, timeMs + PERIOD_MS - performance.now()), undefined, { signal }).catch(() => {})
  }
}

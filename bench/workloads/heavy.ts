/** Workloads whose cost is in the body, for measuring worker threads. */
import { churn } from '../churn.js'
import type { Keyspace } from './keyspace.js'
import type { Workload, WorkloadContext } from './workload.js'

const SEEDS = 8
const TRIAL_ROUNDS = 2_000_000
let roundsPerMs: number | undefined

/** Timed once, so that runs that are compared do the same work. */
function roundsFor(workMs: number): number {
  const trial = (seed: number): number => {
    const startedMs = performance.now()
    churn(seed, TRIAL_ROUNDS)
    return TRIAL_ROUNDS / (performance.now() - startedMs)
  }
  roundsPerMs ??= Math.max(...Array.from({ length: 10 }, (_, seed) => trial(seed)))
  return Math.round(workMs * roundsPerMs)
}

/** A list that reads scan together, and that a write has to itself. */
export function list({ settings }: WorkloadContext, keys: Keyspace): Workload {
  const valueAt = (index: number): number => 3 * index + 1
  return {
    payload: `a search of ${keys.size} items`,
    setup: (call) => keys.loadOnce('list', () => keys.fillNumbers(call, (_, index) => valueAt(index))),
    next() {
      const index = keys.index()
      return {
        name: keys.chance(settings.readPercent) ? 'find' : 'findAndWrite',
        args: [keys.anchors[keys.partition()], keys.size, valueAt(index)],
        check: (found) => found === index,
      }
    },
  }
}

/** Computes for `workMs`, and writes one key. */
export function compute({ settings, random }: WorkloadContext, keys: Keyspace): Workload {
  const rounds = roundsFor(settings.workMs)
  const expected = Array.from({ length: SEEDS }, (_, seed) => churn(seed, rounds))
  keys.forget()
  return {
    payload: `${settings.workMs} ms of work`,
    next() {
      const seed = Math.floor(random() * SEEDS)
      const key = keys.key(keys.row(keys.partition(), keys.index()))
      return { name: 'compute', args: [key, seed, rounds], check: (value) => value === expected[seed] }
    },
  }
}

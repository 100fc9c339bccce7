/** What discovery, an idempotency key and a unique index cost, against a transfer that declares its keys. */
import { latencyAt } from '../measure.js'
import type { Settings } from '../settings.js'
import { withUnit } from './findings.js'
import type { Site, Suite, Trial } from './suite.js'

const FORMS = [
  ['bank', 'transfer, declared'],
  ['bank-discovered', 'transfer, discovered with no first guess'],
  ['bank-idempotent', 'transfer, with an idempotency key'],
  ['unique-index', 'insert, with a unique index'],
] as const

const SHAPES: Readonly<Record<string, Partial<Settings>>> = {
  'one-group': { tree: 'single', multiPercent: 0 },
  'two-partitions': { tree: 'two-level-auxiliary', multiPercent: 100 },
}

/** Enough that transfers seldom meet, and few enough to check every balance after each run. */
const ACCOUNTS = 20_000

const HOW =
  'commands ordered are summed over the groups. A try that only reads one partition is not ordered. ' +
  'Throughput is at 8 × 32 calls in flight, and the median latency at 1 × 1.'

async function compare(trial: Trial, site: Site, name: string): Promise<void> {
  for (const [workload, what] of FORMS) {
    const label = `${name}, ${workload}`
    const busy = await trial.measure(site, `${label}, 8 × 32`, { workload, inFlight: 32, durationSeconds: 6 })
    const alone = { workload, clients: 1, inFlight: 1, warmUpSeconds: 1, durationSeconds: 3 }
    const quiet = await trial.measure(site, `${label}, 1 × 1`, alone)
    const beside = `${withUnit(busy.perSecond, '/s')}, median ${withUnit(latencyAt(quiet, 50), 'ms')}`
    // With one call at a time, no try is spoilt by another call, so the count is the same on any host.
    const measured = quiet.orderedPerCall ?? NaN
    trial.find({ case: name, what, measured, unit: 'ordered per call', beside, how: HOW })
  }
}

export const discovery: Suite = {
  cases: Object.keys(SHAPES),
  async run(trial) {
    for (const [name, shape] of Object.entries(SHAPES)) {
      // This workload's application has the commands of all four.
      const withIndex = { ...shape, keys: ACCOUNTS, workload: 'unique-index' }
      if (trial.wants(name)) await trial.withSite(withIndex, (site) => compare(trial, site, name))
    }
  },
}

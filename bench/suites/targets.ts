/** The headline targets: f = 1, signed and synced, each beside the same run on one replica per group. */
import { setTimeout as sleep } from 'node:timers/promises'
import { assert } from '../../base/index.js'
import { latencyAt, type Result } from '../measure.js'
import { percentileChart, timelineChart } from '../output/charts.js'
import type { Settings } from '../settings.js'
import { sum } from '../usage.js'
import { atLeast, atMost, type Target, under, withUnit } from './findings.js'
import type { Site, Suite, Trial } from './suite.js'

type Pair = readonly [replicated: Result, alone: Result]
type Measure = (label: string, given: Partial<Settings>) => Promise<Pair>

interface Row {
  readonly name: string
  readonly what: string
  readonly given: Partial<Settings>
  readonly target?: Target
}

const TIMES = { warmUpSeconds: 3, durationSeconds: 7 }
/** A cluster's first run also waits for the engine to compile it. */
const COLD = { warmUpSeconds: 20 }
/** With a quarter of the processes, an unreplicated cluster is warm far sooner. */
const ALONE = { warmUpSeconds: 4 }
const MANY = { clients: 64, inFlight: 1 }
const BOTH = { multiPercent: 100 }

const BATCHED: Row = { name: 'batched', what: 'one group, 8 × 128', given: COLD, target: atLeast(25_000) }
const CLIENTS: Row = { name: 'clients', what: 'one group, 64 × 1', given: MANY, target: atLeast(3000) }
const TREE_ROWS: readonly Row[] = [
  {
    name: 'multi-batched',
    what: 'to both partitions, 8 × 128',
    given: { ...BOTH, warmUpSeconds: 40 },
    target: atLeast(8000),
  },
  {
    name: 'multi-clients',
    what: 'to both partitions, 64 × 1',
    given: { ...BOTH, ...MANY },
    target: atLeast(1000),
  },
]
const BANK = { ...BOTH, workload: 'bank' }
const BANK_ROWS: readonly Row[] = [
  { name: 'transfers', what: 'transfers across partitions, uniform', given: BANK, target: atLeast(5000) },
  { name: 'zipf', what: 'transfers across partitions, Zipf', given: { ...BANK, distribution: 'zipf' } },
]

const namesOf = (rows: readonly Row[]): string[] => rows.map(({ name }) => name)
const cpuOf = ({ groups }: Result): number => sum(groups.map((group) => group.cpuMicrosPerCommand))

function withTree(
  trial: Trial,
  shape: Partial<Settings>,
  use: (measure: Measure, site: Site) => Promise<void>,
): Promise<void> {
  return trial.withPair(
    [
      { ...shape, f: 1 },
      { ...shape, f: 0 },
    ],
    (replicated, alone) =>
      use(
        async (label, given) => [
          await trial.measure(replicated, label, { ...TIMES, ...given }),
          await trial.measure(alone, `${label}, f=0`, { ...TIMES, ...given, ...ALONE }),
        ],
        replicated,
      ),
  )
}

function findRate(trial: Trial, { name, what, target }: Row, [result, alone]: Pair): void {
  const beside = `f=0: ${withUnit(alone.perSecond, '/s')}`
  trial.find({ case: name, what, measured: result.perSecond, unit: '/s', target, beside }, [result])
}

async function measureRows(trial: Trial, measure: Measure, rows: readonly Row[]): Promise<void> {
  for (const row of rows) if (trial.wants(row.name)) findRate(trial, row, await measure(row.name, row.given))
}

async function latency(trial: Trial, measure: Measure): Promise<void> {
  const [result, alone] = await measure('latency', { clients: 1, inFlight: 1 })
  const beside = `f=0: ${withUnit(latencyAt(alone, 50), 'ms')}`
  const figure = { measured: latencyAt(result, 50), unit: 'ms', target: atMost(4), beside }
  trial.find({ case: 'latency', what: 'one group, 1 × 1, median', ...figure }, [result])
}

async function failover(trial: Trial, site: Site): Promise<void> {
  const load = { clients: 8, inFlight: 1, warmUpSeconds: 2, durationSeconds: 6 }
  let waitedMs = Infinity
  const result = await trial.measure(site, 'failover', load, async (durationMs) => {
    const startedMs = performance.now()
    await sleep(durationMs / 3)
    const primary = (await site.testbed.read()).find(({ report }) => report.primary)
    assert(primary, 'a group under load has a primary')
    site.local.processes.get(primary.id)!.signal('SIGKILL')
    waitedMs = performance.now() - startedMs
  })
  const underLoad = result.vitals[0]!.seconds + waitedMs / 1000 < result.settings.durationSeconds
  const how =
    'the longest time with no answer to any client, around SIGKILL of the primary. At f=0 service would end.'
  const figure = { measured: underLoad ? result.longestPauseMs : NaN, unit: 'ms', target: under(2000), how }
  trial.find({ case: 'failover', what: 'pause when the primary is killed', ...figure }, [result])
  trial.charts.push(timelineChart('failover', 'Throughput while a primary is killed', [result]))
}

async function models(trial: Trial, measure: Measure): Promise<void> {
  const pairs: Pair[] = []
  // In this order, a machine that speeds up or slows down favours neither.
  for (const [place, model] of (['b', 'c', 'c', 'b'] as const).entries()) {
    const times = { warmUpSeconds: place === 0 ? 3 : 1, durationSeconds: 4 }
    pairs.push(await measure(`model ${model.toUpperCase()}, run ${place + 1}`, { ...BOTH, ...times, model }))
  }
  const ratio = (side: 0 | 1): number => {
    const rate = (place: number): number => pairs[place]![side].perSecond
    return (rate(1) + rate(2)) / (rate(0) + rate(3))
  }
  const figure = {
    measured: ratio(0),
    unit: 'times',
    target: atLeast(0.95),
    beside: `f=0: ${withUnit(ratio(1), 'times')}`,
  }
  trial.find(
    { case: 'models', what: 'model C against model B', ...figure },
    pairs.map(([result]) => result),
  )
}

async function cpu(trial: Trial, one: Pair): Promise<void> {
  await withTree(trial, { tree: 'two-level', fanout: 4 }, async (measure) => {
    const five = await measure('five groups', { keys: 500_000, inFlight: 5 * 128, warmUpSeconds: 20 })
    const percent = (side: 0 | 1): number => 100 * (cpuOf(five[side]) / cpuOf(one[side]) - 1)
    const beside = `${withUnit(cpuOf(one[0]), 'µs')} and ${withUnit(cpuOf(five[0]), 'µs')}; f=0: ${withUnit(percent(1), '%')}`
    const how =
      "all replicas' CPU. Each of the five groups has the keys and the calls in flight that the one has."
    const figure = { measured: percent(0), unit: '%', target: atMost(15), beside, how }
    trial.find({ case: 'cpu', what: 'more CPU per command at 5 groups than at 1', ...figure }, [
      one[0],
      five[0],
    ])
  })
}

const TREE_CASES = [...namesOf(TREE_ROWS), 'models', ...namesOf(BANK_ROWS)]
const SINGLE_CASES = ['batched', 'clients', 'latency', 'failover', 'cpu']

export const targets: Suite = {
  cases: [...SINGLE_CASES, ...TREE_CASES],
  async run(trial) {
    let batched: Pair | undefined
    if (trial.wants(...SINGLE_CASES)) {
      await withTree(trial, {}, async (measure, site) => {
        if (trial.wants('batched', 'cpu')) batched = await measure('batched', BATCHED.given)
        if (trial.wants('batched')) findRate(trial, BATCHED, batched!)
        await measureRows(trial, measure, [CLIENTS])
        if (trial.wants('latency')) await latency(trial, measure)
        if (trial.wants('failover')) await failover(trial, site)
      })
    }
    if (trial.wants('cpu')) await cpu(trial, batched!)
    if (trial.wants(...TREE_CASES)) {
      await withTree(trial, { tree: 'two-level-auxiliary' }, async (measure) => {
        await measureRows(trial, measure, TREE_ROWS)
        if (trial.wants('models')) await models(trial, measure)
        await measureRows(trial, measure, BANK_ROWS)
      })
    }
    const plotted = trial.results.filter(({ label }) => targets.cases.includes(label) && label !== 'failover')
    if (plotted.length === 0) return
    trial.charts.push(
      percentileChart('percentiles', 'Latency by percentile, f = 1', plotted),
      timelineChart('timeline', 'Throughput over time, f = 1', plotted),
    )
  },
}

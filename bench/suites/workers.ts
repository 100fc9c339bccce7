/** Worker threads against inline execution, on one replica so that the cores are free. */
import { availableParallelism } from 'node:os'
import type { Result } from '../measure.js'
import type { Series } from '../output/charts.js'
import { figure } from '../output/tables.js'
import type { Settings } from '../settings.js'
import { sum } from '../usage.js'
import { atLeast, type Target, withUnit } from './findings.js'
import type { Site, Suite, Trial } from './suite.js'
import { BODY_MS, HOP_MS, passingMicros, schedulerMicros, simulatedSpeedUp } from './timed-workers.js'

interface Row {
  readonly name: string
  readonly what: string
  readonly given: Partial<Settings>
  readonly target?: Target
  /** How often each side takes its two turns. Sides that should be equal need more to show it. */
  readonly rounds?: number
}

const FEW_CALLS = 100
const NO_LOSS = atLeast(0.95)
const TRIVIAL_ROUNDS = 3
const COMPUTE = { workload: 'compute', warmUpSeconds: 4, durationSeconds: 8 }
const ROWS: readonly Row[] = [
  {
    name: 'trivial',
    what: '64-byte writes',
    given: { warmUpSeconds: 4, durationSeconds: 6 },
    target: NO_LOSS,
    rounds: TRIVIAL_ROUNDS,
  },
  { name: 'uniform', what: '1 ms commands, uniform keys', given: COMPUTE, target: atLeast(1.7) },
  { name: 'zipf', what: '1 ms commands, Zipf keys', given: { ...COMPUTE, distribution: 'zipf' } },
  {
    name: 'conflicts',
    what: '1 ms commands, all on one key',
    given: { ...COMPUTE, keys: 1 },
    target: NO_LOSS,
  },
]

const WRITE_PERCENTS = [0, 1, 2, 25, 100]
const LISTS = [
  { name: 'list-1', keys: 1, clients: 8, inFlight: 128, warmUpSeconds: 0.5, durationSeconds: 2 },
  { name: 'list-10k', keys: 10_000, clients: 4, inFlight: 8, warmUpSeconds: 0.5, durationSeconds: 2 },
  { name: 'list-100k', keys: 100_000, clients: 2, inFlight: 4, warmUpSeconds: 0.5, durationSeconds: 2.5 },
  { name: 'list-1m', keys: 1_000_000, clients: 1, inFlight: 4, warmUpSeconds: 0, durationSeconds: 3 },
]
const QUEUE_LENGTHS = [1000, 10_000, 100_000]
/** The speed-ups that the thesis measured on 64 threads, by the share of conflicts. */
const THESIS = new Map([
  [0, 18],
  [2, 7.2],
])

async function compare(
  trial: Trial,
  sites: readonly [Site, Site],
  row: Row,
  label = row.name,
): Promise<number> {
  const runs: [Result[], Result[]] = [[], []]
  // A verdict rests on runs in this order, so that a machine that speeds up or slows down favours neither.
  const round = row.target ? ([0, 1, 1, 0] as const) : ([0, 1] as const)
  for (const side of Array.from({ length: row.rounds ?? 1 }, () => round).flat()) {
    const name = `${label}, ${side ? 'threads' : 'inline'}, run ${runs[side].length + 1}`
    runs[side].push(await trial.measure(sites[side], name, row.given))
  }
  const few = runs.flat().some(({ commands }) => commands < FEW_CALLS)
  const rateOf = (results: readonly Result[]): number =>
    sum(results.map((result) => (few ? result.wholeRunPerSecond : result.perSecond))) / results.length
  const [inline, threads] = [rateOf(runs[0]), rateOf(runs[1])]
  const measured = threads / inline
  const caution = few ? ', few calls, so timed from first to last' : ''
  const beside = `${withUnit(threads, '/s')} against ${withUnit(inline, '/s')}${caution}`
  const how = `throughput with ${sites[1].shape.workers} workers against --workers 0, at f=0.`
  const found = { case: row.name, what: row.what, measured, unit: 'times', target: row.target, beside, how }
  trial.find(found, runs.flat())
  return measured
}

async function measureLists(trial: Trial, sites: readonly [Site, Site]): Promise<void> {
  const series: Series[] = []
  for (const { name, ...load } of LISTS.filter((list) => trial.wants(list.name))) {
    const points: [number, number][] = []
    const list = { ...load, workload: 'list', fastReads: false }
    // Workers start and copy the list in a run that is not compared.
    for (const site of sites)
      await trial.measure(site, `${name}, first use, ${site.shape.workers} workers`, list)
    for (const [place, percent] of WRITE_PERCENTS.entries()) {
      const given = { ...list, readPercent: 100 - percent }
      const target = percent === 100 || load.keys === 1 ? NO_LOSS : undefined
      const rounds = load.keys === 1 ? TRIVIAL_ROUNDS : 1
      const row = { name, what: `a list of ${figure(load.keys)}, ${percent}% writes`, given, target, rounds }
      points.push([place, await compare(trial, sites, row, `${name}, ${percent}% writes`)])
    }
    series.push({ name: `a list of ${figure(load.keys)}`, points })
  }
  if (series.length === 0) return
  const x = { title: 'writes, %', labels: WRITE_PERCENTS.map(String) }
  trial.charts.push({
    name: 'lists',
    title: 'Speed-up from worker threads',
    x,
    y: { title: 'times' },
    series,
  })
}

function measureScheduler(trial: Trial, jobs: number): void {
  const how =
    'real time in this process to queue, release and finish an empty job on one key, while the others stay. Half are writes.'
  for (const length of QUEUE_LENGTHS) {
    const what = `scheduler's cost, with ${figure(length)} waiting`
    const beside = `a job that waits out the whole queue: ${withUnit(schedulerMicros(length, jobs), 'µs')}`
    trial.find({ case: 'scheduler', what, measured: passingMicros(length, jobs), unit: 'µs', beside, how })
  }
}

function simulate(trial: Trial, commands: number, submitMicros: number): void {
  const how =
    `simulated time, with the real scheduler and a core for each worker. A command takes ${BODY_MS} ms, a message ` +
    `between threads ${HOP_MS} ms, and scheduling the ${figure(submitMicros)} µs measured here. All else is free.`
  const series = [8, 64].map((workers): Series => {
    const points = WRITE_PERCENTS.map((percent, place): [number, number] => {
      const measured = simulatedSpeedUp(workers, percent, commands, submitMicros / 1000)
      const thesis = workers === 64 ? THESIS.get(percent) : undefined
      const beside = thesis === undefined ? undefined : `the thesis, on real threads: ${thesis} times`
      const what = `simulated speed-up, ${workers} workers, ${percent}% writes`
      trial.find({ case: 'simulated', what, measured, unit: 'times', beside, how })
      return [place, measured]
    })
    return { name: `${workers} workers`, points }
  })
  const x = { title: 'writes, %', labels: WRITE_PERCENTS.map(String) }
  trial.charts.push({
    name: 'simulated',
    title: 'Speed-up in simulated time',
    x,
    y: { title: 'times' },
    series,
  })
}

const REAL_CASES = [...ROWS, ...LISTS].map(({ name }) => name)

export const workers: Suite = {
  cases: [...REAL_CASES, 'scheduler', 'simulated'],
  async run(trial) {
    if (trial.wants(...REAL_CASES)) {
      const count = Math.min(64, availableParallelism())
      await trial.withPair(
        [
          { f: 0, workers: 0 },
          { f: 0, workers: count },
        ],
        async (...sites) => {
          for (const row of ROWS) if (trial.wants(row.name)) await compare(trial, sites, row)
          await measureLists(trial, sites)
        },
      )
    }
    if (!trial.wants('scheduler', 'simulated')) return
    const { scale, progress } = trial.options
    progress('timing the scheduler')
    const jobs = 200_000 * scale
    // This first pass lets the engine compile it.
    for (const time of [schedulerMicros, passingMicros]) time(1000, jobs)
    if (trial.wants('scheduler')) measureScheduler(trial, jobs)
    if (trial.wants('simulated')) simulate(trial, Math.ceil(10_000 * scale), schedulerMicros(10_000, jobs))
  },
}

/** The headline targets: f = 1, signed and synced, as ratios to another build. They are set against release 0.1.0. */
import { compare, type Rounds, WARM_UP_SECONDS } from '../against/compare.js'
import { GAUGES, type Quantity, ratiosOf, spreadOf } from '../against/ratios.js'
import type { Result } from '../measure.js'
import { percentileChart, timelineChart } from '../output/charts.js'
import { describeRange } from '../output/comparisons.js'
import type { Run } from '../runs.js'
import type { Settings } from '../settings.js'
import { failover } from './failover.js'
import { aimAt, atLeast, type Target, withUnit } from './findings.js'
import type { Suite, Trial } from './suite.js'

interface Load {
  readonly what: string
  readonly given: Partial<Settings>
  /** For the median ratio to the runs that it is set against. */
  readonly target?: Target
}

interface Case extends Load {
  readonly name: string
  /** By default, throughput. */
  readonly quantity?: Quantity
  /** Another load on this same build, that the case is also set against. */
  readonly reference?: Load
}

const COMMON = { f: 1, warmUpSeconds: WARM_UP_SECONDS, durationSeconds: 20 }
const MANY = { clients: 64, inFlight: 1 }
const BOTH = { tree: 'two-level-auxiliary', multiPercent: 100 }
const TRANSFERS = { ...BOTH, workload: 'bank' }
const ZIPF = { ...TRANSFERS, distribution: 'zipf' } as const
/** Two runs of one build often differ by this much. */
const NO_SLOWER = atLeast(0.9)
const AIM = aimAt(1.5)

const HEALTHY: readonly Case[] = [
  {
    name: 'zipf',
    what: 'transfers across partitions, Zipf, 8 × 128',
    given: ZIPF,
    target: atLeast(10),
    reference: { what: 'uniform accounts', given: TRANSFERS, target: atLeast(0.6) },
  },
  {
    name: 'zipf-half',
    what: 'transfers, half across partitions, Zipf, 8 × 128',
    given: { ...ZIPF, multiPercent: 50 },
    target: atLeast(4),
  },
  { name: 'batched', what: 'one group, 8 × 128', given: {}, target: NO_SLOWER },
  { name: 'clients', what: 'one group, 64 × 1', given: MANY, target: AIM },
  {
    name: 'latency',
    what: 'one group, 1 × 1, median',
    given: { clients: 1, inFlight: 1 },
    quantity: 'latency',
    target: AIM,
  },
  { name: 'multi-clients', what: 'to both partitions, 64 × 1', given: { ...BOTH, ...MANY }, target: AIM },
]

const DEAD = HEALTHY.map(({ name, what, given, quantity }): Case => ({
  name: `${name}-dead`,
  what: `${what}, a backup dead`,
  given: { ...given, deadBackups: 1 },
  quantity,
  target: NO_SLOWER,
}))

/** On one machine these mostly measure how its cores are shared, so they have no target. */
const ON_REQUEST: readonly Case[] = [
  { name: 'multi-batched', what: 'to both partitions, 8 × 128', given: BOTH },
  { name: 'transfers', what: 'transfers across partitions, uniform, 8 × 128', given: TRANSFERS },
  {
    name: 'models',
    what: 'to both partitions, model C',
    given: BOTH,
    reference: { what: 'model B', given: { ...BOTH, model: 'b' } },
  },
  {
    name: 'cpu',
    what: 'CPU per command, five groups',
    given: { tree: 'two-level', fanout: 4, keys: 500_000, inFlight: 5 * 128 },
    quantity: 'cpu',
    reference: { what: 'one group with a fifth of the load', given: {} },
  },
]

const namesOf = (cases: readonly Case[]): string[] => cases.map(({ name }) => name)

/** Judges a case's rounds. With no other build, its own figure stands alone and has no target. */
export function findAll(
  trial: Pick<Trial, 'find'>,
  each: Case,
  { own, references, comparison }: Rounds,
): void {
  const { name, quantity = 'throughput', reference } = each
  const { read, unit } = GAUGES[quantity]
  const typical = (results: readonly Result[]): number => spreadOf(results.map(read)).median
  const findRatio = (what: string, target: Target | undefined, others: readonly Result[]): void => {
    const spread = ratiosOf(quantity, own, others)
    const figures = `${withUnit(typical(own), unit)} against ${withUnit(typical(others), unit)}`
    const beside = own.length > 1 ? `${describeRange(spread)}; ${figures}` : figures
    trial.find({ case: name, what, measured: spread.median, unit: 'times', target, spread, beside }, [
      ...own,
      ...others,
    ])
  }
  if (comparison)
    findRatio(
      each.what,
      each.target,
      comparison.pairs.map(({ other }) => other),
    )
  else trial.find({ case: name, what: each.what, measured: typical(own), unit })
  if (reference) findRatio(`the same, against this build on ${reference.what}`, reference.target, references)
}

async function measureCase(trial: Trial, each: Case): Promise<Result> {
  const { name, given, reference } = each
  const runOf = (label: string, own: Partial<Settings>): Run => ({
    label,
    settings: trial.settingsOf({ ...COMMON, ...own }),
  })
  const referenceRun = reference && runOf(`${name}, ${reference.what}`, reference.given)
  const rounds = await compare(runOf(name, given), trial.options, referenceRun)
  if (rounds.comparison) trial.comparisons.push(rounds.comparison)
  else trial.results.push(...rounds.own)
  trial.results.push(...rounds.references)
  findAll(trial, each, rounds)
  return { ...rounds.own[0]!, label: name }
}

export const targets: Suite = {
  cases: [...namesOf(HEALTHY), ...namesOf(DEAD), 'failover'],
  casesOnRequest: namesOf(ON_REQUEST),
  async run(trial) {
    const plotted: Result[] = []
    for (const each of [...HEALTHY, ...DEAD, ...ON_REQUEST])
      if (trial.wants(each.name)) plotted.push(await measureCase(trial, each))
    if (trial.wants('failover')) await trial.withSite({ f: 1 }, (site) => failover(trial, site))
    if (plotted.length === 0) return
    trial.charts.push(
      percentileChart('percentiles', 'Latency by percentile, f = 1', plotted),
      timelineChart('timeline', 'Throughput over time, f = 1', plotted),
    )
  },
}

/** Alternates runs of this build and another on the same case. */
import { join } from 'node:path'
import type { Result } from '../measure.js'
import { planOf, type Run, type RunOptions } from '../runs.js'
import type { Settings } from '../settings.js'
import { measureApart, type Order } from './apart.js'
import { type Build, checkWorkloadOf, OWN_BUILD } from './build.js'
import { type Quantity, ratiosOf, type Spread } from './ratios.js'

export const DEFAULT_PAIRS = 5
/** Long enough for the engine to compile a tree's processes, and for calls to pile up on hot keys. */
export const WARM_UP_SECONDS = 30
/** A call that timed out would be replaced by another, so a slow build would get more load and less credit. */
const TIMEOUT_MS = 120_000
/** The other build's last answers add nothing to its rate, and on hot keys they can take as long as the run. */
const OTHER_DRAIN_MS = 2000

export interface Against {
  readonly build: Build
  readonly pairs: number
}

export interface Comparison {
  readonly label: string
  readonly against: Build
  readonly pairs: readonly { readonly first: 'own' | 'other'; readonly own: Result; readonly other: Result }[]
  /** Each is above 1 where this build is the better. */
  readonly ratios: Readonly<Record<Quantity, Spread>>
}

export interface CompareOptions extends Pick<RunOptions, 'app' | 'profile' | 'progress'> {
  /** Without it, each run is made once, on this build. */
  readonly against?: Against
}

export interface Rounds {
  readonly own: readonly Result[]
  readonly references: readonly Result[]
  readonly comparison?: Comparison
}

/** Makes each run once in a round, and reverses the order from one round to the next. Gives the results by run. */
export async function alternate<Each, Outcome>(
  runs: readonly Each[],
  rounds: number,
  make: (run: Each, round: number) => Promise<Outcome>,
): Promise<Outcome[][]> {
  const outcomes = runs.map((): Outcome[] => [])
  const places = [...runs.keys()]
  for (let round = 0; round < rounds; round++, places.reverse())
    for (const place of places) outcomes[place]!.push(await make(runs[place]!, round))
  return outcomes
}

function comparisonOf(
  label: string,
  against: Build,
  own: readonly Result[],
  other: readonly Result[],
): Comparison {
  const ratio = (quantity: Quantity): Spread => ratiosOf(quantity, own, other)
  return {
    label,
    against,
    pairs: own.map((result, place) => ({
      first: place % 2 ? 'own' : 'other',
      own: result,
      other: other[place]!,
    })),
    ratios: { throughput: ratio('throughput'), latency: ratio('latency'), cpu: ratio('cpu') },
  }
}

/**
 * Sets a run of this build against the same run of the other, and against a `reference` run of its own. It lies
 * between those two in every round. The other build starts, so that what it cannot do is found at once.
 */
export async function compare(run: Run, options: CompareOptions, reference?: Run): Promise<Rounds> {
  const { against, app, profile, progress } = options
  const orderOf = (
    { label, settings }: Run,
    side: string,
    build: Build,
    more?: Partial<Settings>,
  ): Order => ({
    label: against ? `${label}, ${side} build` : label,
    settings: { ...settings, timeoutMs: TIMEOUT_MS, ...more },
    profile: profile !== undefined && against ? join(profile, side) : profile,
    build,
    app,
  })
  const others = against ? [orderOf(run, 'other', against.build, { drainMs: OTHER_DRAIN_MS })] : []
  const ours = [run, ...(reference ? [reference] : [])].map((each) => orderOf(each, 'this', OWN_BUILD))
  const results = await alternate([...others, ...ours], against?.pairs ?? 1, (order, round) =>
    measureApart(against ? { ...order, label: `${order.label}, pair ${round + 1}` } : order, progress),
  )
  const [own = [], references = []] = results.slice(others.length)
  return { own, references, comparison: against && comparisonOf(run.label, against.build, own, results[0]!) }
}

/** If a comparison fails, those before it are still given. */
export async function compareAll(
  runs: readonly Run[],
  options: CompareOptions & { readonly against: Against },
): Promise<{ comparisons: Comparison[]; failure?: Error }> {
  const comparisons: Comparison[] = []
  try {
    for (const { settings } of runs) {
      planOf(settings, options)
      checkWorkloadOf(options.against.build, settings)
    }
    for (const run of runs) comparisons.push((await compare(run, options)).comparison!)
    return { comparisons }
  } catch (failure) {
    return { comparisons, failure: failure as Error }
  }
}

export const runsIn = ({ pairs }: Comparison): Result[] => pairs.flatMap(({ own, other }) => [own, other])

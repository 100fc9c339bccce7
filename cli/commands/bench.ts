import {
  type Against,
  casesOf,
  type Chart,
  checkDestinations,
  compareAll,
  type Comparison,
  comparisonCharts,
  comparisonTables,
  DEFAULT_PAIRS,
  type Destinations,
  findBuild,
  type Finding,
  findingsTable,
  isModule,
  type Result,
  resultCharts,
  resultTables,
  type Run,
  runAll,
  runsIn,
  runSuite,
  type Settings,
  settingsOf,
  type SuiteName,
  troubleOf,
  WARM_UP_SECONDS,
  writeFiles,
} from '../../bench/index.js'
import { printable } from '../../config/problems.js'
import {
  CLUSTER_FLAGS,
  type Flag,
  FLAGS,
  optionOf,
  SIMULATED_FLAGS,
  type Sweep,
  TPC_C_FLAGS,
} from '../bench-flags.js'
import { complain, formatTable, paint, print, shellWord, tell, UsageError } from '../output.js'
import { targetOf, type TargetOptions } from '../target.js'

const MAX_RUNS = 256

interface BenchOptions extends TargetOptions, Destinations, Record<string, unknown> {
  readonly sweep?: readonly Sweep[]
  readonly simulated?: boolean
  readonly app?: string
  readonly profile?: string
  readonly against?: string
  readonly pairs?: number
  readonly suite?: SuiteName
  readonly case?: string
  readonly scale?: number
  readonly json?: boolean
}

interface Outcome {
  readonly results: readonly Result[]
  readonly comparisons?: readonly Comparison[]
  readonly findings?: readonly Finding[]
  readonly charts: readonly Chart[]
  readonly failure?: Error
}

const valueOf = (options: BenchOptions, flag: Flag): unknown => options[optionOf(flag).attributeName()]
const isRunning = ({ dir, cluster }: BenchOptions): boolean => dir !== undefined || cluster !== undefined

const settingsGiven = (options: BenchOptions): Partial<Settings> =>
  Object.fromEntries(
    FLAGS.map((flag) => [flag.setting, valueOf(options, flag)] as const).filter(
      ([, value]) => value !== undefined,
    ),
  )

/** A flag that would be ignored is refused, or the result would not be what was asked for. */
function checkFlags(options: BenchOptions): void {
  const isSwept = (flag: Flag): boolean => options.sweep?.some((sweep) => sweep.flag === flag) ?? false
  const given = (flags: readonly Flag[], ...others: string[]): string[] => [
    ...flags.filter((flag) => valueOf(options, flag) !== undefined || isSwept(flag)).map(({ name }) => name),
    ...others.filter((name) => options[name] !== undefined),
  ]
  const named = (...names: string[]): Flag[] => FLAGS.filter(({ name }) => names.includes(name))
  const refuse = (when: unknown, [name]: string[], reason: string): void => {
    if (when && name !== undefined) throw new UsageError(`--${name} ${reason}.`)
  }
  const { suite, simulated, against } = options
  const sizing = suite === 'targets' ? named('warm-up', 'duration').filter((flag) => !isSwept(flag)) : []
  refuse(
    suite,
    given(
      FLAGS.filter((flag) => !sizing.includes(flag)),
      'simulated',
      'app',
      'dir',
      'cluster',
    ),
    'does not go with --suite, which has its own settings',
  )
  refuse(!suite, given([], 'case', 'scale'), 'goes with --suite')
  refuse(suite && suite !== 'targets', given([], 'against'), 'goes with no suite but targets')
  refuse(against === undefined, given([], 'pairs'), 'goes with --against')
  refuse(
    against !== undefined,
    given([], 'simulated', 'dir', 'cluster'),
    'does not go with --against, which starts real clusters of its own',
  )
  refuse(
    isRunning(options),
    given([...CLUSTER_FLAGS, ...named('kill-primaries')], 'profile', 'simulated'),
    'does not apply to a running cluster',
  )
  refuse(!isRunning(options), given([], 'key'), 'goes with --dir or --cluster')
  refuse(
    simulated,
    given(named('storage', 'workers', 'level'), 'profile'),
    'does not apply in simulated time',
  )
  refuse(!simulated, given(SIMULATED_FLAGS), 'goes with --simulated')
  refuse(
    given(named('rate')).length,
    given(named('in-flight')),
    'is for a closed loop, and does not go with --rate',
  )
  const workloads = options.sweep?.find(({ flag }) => flag.name === 'workload')?.texts ?? [options.workload]
  refuse(!workloads.includes('tpc-c'), given(TPC_C_FLAGS), 'goes with --workload tpc-c')
  refuse(
    workloads.every((workload) => workload === 'tpc-c'),
    given(named('keys', 'distribution', 'payload', 'reads', 'multi', 'destinations', 'model', 'work')),
    'does not apply to tpc-c, which has --warehouses and --population',
  )
  const twice = FLAGS.filter((flag) => valueOf(options, flag) !== undefined && isSwept(flag))
  refuse(true, given(twice), 'is both given and swept')
}

function runsOf(options: BenchOptions): Run[] {
  const { sweep = [], simulated, app, against } = options
  const count = sweep.reduce((product, { texts }) => product * texts.length, 1)
  if (count > MAX_RUNS)
    throw new UsageError(`That sweep has ${count} runs, and at most ${MAX_RUNS} are made.`)
  const defaults: Partial<Settings> = against === undefined ? {} : { warmUpSeconds: WARM_UP_SECONDS }
  let points = [{ labels: [] as string[], given: { ...defaults, ...settingsGiven(options) } }]
  for (const { flag, texts } of sweep) {
    points = points.flatMap(({ labels, given }) =>
      texts.map((text) => ({
        labels: [...labels, `${flag.name}=${text}`],
        given: { ...given, [flag.setting]: flag.parse(text) },
      })),
    )
  }
  return points.map(({ labels, given }) => {
    const settings = settingsOf(given, simulated)
    if (app !== undefined && !isModule(settings.workload)) {
      throw new UsageError('--app needs a workload of its own. Give a module with --workload.')
    }
    return { label: labels.join(' ') || settings.workload, settings }
  })
}

/** On a terminal, each line of progress replaces the last. */
function progress(text: string): void {
  const { stderr } = process
  if (stderr.isTTY) stderr.write(`\r\x1b[K${printable(text).slice(0, (stderr.columns || 80) - 1)}`)
  else if (text !== '') tell(text)
}

/** Checks the command line, and gives what then does the measuring. */
function measurementOf(options: BenchOptions): () => Promise<Outcome> {
  const { suite, scale = 1, profile, simulated, app } = options
  checkFlags(options)
  const against: Against | undefined =
    options.against === undefined
      ? undefined
      : { build: findBuild(options.against), pairs: options.pairs ?? DEFAULT_PAIRS }
  if (suite) {
    const cases = casesOf(suite, options.case?.split(','))
    return async () => {
      const times = settingsGiven(options)
      const { trial, failure } = await runSuite(suite, cases, { scale, times, against, profile, progress })
      const { results, comparisons, findings, charts } = trial
      return { results, comparisons: against && comparisons, findings, charts, failure }
    }
  }
  const runs = runsOf(options)
  if (against) {
    return async () => ({
      results: [],
      charts: [],
      ...(await compareAll(runs, { against, app, profile, progress })),
    })
  }
  const target = isRunning(options) ? targetOf(options) : undefined
  const running = target && { file: target.file, seed: target.seed() }
  return async () => {
    const { results, failure } = await runAll(runs, { simulated, running, app, profile, progress })
    return { results, charts: resultCharts(results), failure }
  }
}

export async function bench(options: BenchOptions): Promise<void> {
  const { suite, json } = options
  const measure = measurementOf(options)
  checkDestinations(options, suite ?? 'bench')
  const { results, comparisons, findings, charts, failure } = await measure()
  const compared = comparisons ?? []
  const runs = [...compared.flatMap(runsIn), ...results]
  progress('')
  if (failure && runs.length + (findings?.length ?? 0) === 0) throw failure

  const verdicts = suite && findings ? [findingsTable(suite, findings)] : []
  const details = [...comparisonTables(compared), ...resultTables(results)]
  if (json) print(JSON.stringify({ suite, findings, comparisons, results, failure: failure?.message }))
  else {
    const texts = [...details, ...verdicts].map(({ title, rows, notes }) =>
      [title, formatTable(rows), ...notes.map((note) => paint('dim', printable(note)))].join('\n'),
    )
    print(texts.join('\n\n'))
  }
  const trouble = runs.flatMap(troubleOf)
  const command = ['byzgrove', ...process.argv.slice(2)].map(shellWord).join(' ')
  const stopped = failure ? [`It stopped early: ${failure.message}`] : []
  const report = {
    command,
    trouble: [...trouble, ...stopped],
    tables: [...verdicts, ...details],
    charts: [...comparisonCharts(compared), ...charts],
  }
  for (const path of await writeFiles(options, suite ?? 'bench', report)) tell(`Wrote ${path}`)
  for (const text of trouble) complain('error', text)
  if (failure) throw failure
  if (trouble.length > 0) process.exitCode = 1
}

/** Checkpoints and recovery with 1 KB values, at 100 MB and 1 GB of state. */
import { setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import { plural } from '../../config/problems.js'
import { inPackage } from '../../runtime/package.js'
import { latencyAt, type Result } from '../measure.js'
import { timelineChart, vitalsChart } from '../output/charts.js'
import { figure } from '../output/tables.js'
import type { Settings } from '../settings.js'
import { highest, type Vitals } from '../usage.js'
import { skipLoading } from '../workloads/key-value.js'
import { atLeast, atMost, under, withUnit } from './findings.js'
import {
  type CheckpointCost,
  checkpointCost,
  COST_WRITES,
  fetchedBytes,
  restartMs,
  VALUE_BYTES,
} from './recovery.js'
import { longestStallMs } from './stalls.js'
import type { Site, Suite, Trial } from './suite.js'

interface Size {
  readonly name: string
  readonly keys: number
}

const SIZES: readonly Size[] = [
  { name: '100mb', keys: 100_000 },
  { name: '1gb', keys: 1_000_000 },
]
/** The furthest apart that checkpoints can be set, which is longer than these runs. */
const NO_CHECKPOINTS = { checkpointBatches: 4096, checkpointBytes: 2 ** 30 }
const BRIEF = { warmUpSeconds: 0, durationSeconds: 2 }

const loadOf = ({ keys }: Size): Partial<Settings> => ({ keys, payloadBytes: VALUE_BYTES, warmUpSeconds: 4 })
const savedIn = ({ vitals }: Result): number => vitals.at(-1)!.checkpoints - vitals[0]!.checkpoints
const preload = (file: string, query = ''): string[] => [
  '--import',
  pathToFileURL(inPackage(`dist/bench/suites/${file}`)).href + query,
]
const PROBE = preload('stall-probe.js')

interface Probed extends Result {
  readonly stallMs: number
}

/** Measures a site that was started with {@link PROBE}. */
async function probed(
  trial: Trial,
  site: Site,
  label: string,
  load: Partial<Settings>,
  during?: (durationMs: number) => Promise<void>,
): Promise<Probed> {
  let [fromMs, toMs] = [0, 0]
  const result = await trial.measure(site, label, load, async (durationMs) => {
    fromMs = Date.now()
    toMs = fromMs + durationMs
    await during?.(durationMs)
  })
  return { ...result, stallMs: longestStallMs(site.local.folder.path, fromMs, toMs) }
}

/**
 * These writes read nothing, so they need no state to land on. They use the smaller set of keys at either
 * size, because all they write stays in memory, and a swollen heap would make this run easy to beat.
 */
function withoutCheckpoints(trial: Trial, size: Size, stopping: boolean): Promise<Probed> {
  const label = `${size.name}, ${stopping ? 'one stop-the-world checkpoint' : 'no checkpoints'}`
  const baseline = stopping ? preload('stop-the-world.js', `?bytes=${size.keys * VALUE_BYTES}`) : []
  const run = (site: Site): Promise<Probed> => {
    skipLoading(site.testbed, SIZES[0]!.keys, VALUE_BYTES)
    return probed(trial, site, label, loadOf(SIZES[0]!), async (durationMs) => {
      await sleep(durationMs / 4)
      if (stopping) for (const replica of site.local.processes.values()) replica.signal('SIGUSR2')
    })
  }
  return trial.withSite({ f: 0 }, run, { tuning: NO_CHECKPOINTS, nodeArguments: [...PROBE, ...baseline] })
}

async function throughput(trial: Trial, size: Size, result: Probed): Promise<void> {
  const [without, stopping] = [
    await withoutCheckpoints(trial, size, false),
    await withoutCheckpoints(trial, size, true),
  ]
  const name = `throughput-${size.name}`
  trial.find(
    {
      case: name,
      what: 'throughput with checkpoints against without',
      unit: '%',
      target: atLeast(90),
      measured: savedIn(result) > savedIn(without) ? (100 * result.perSecond) / without.perSecond : NaN,
      beside: [result, without]
        .map((run) => `${figure(run.perSecond)}/s with ${plural(savedIn(run), 'checkpoint')}`)
        .join(', '),
      how: 'one real replica (f=0) under full load, at the default tuning and with checkpoints set furthest apart.',
    },
    [result, without],
  )
  trial.find(
    {
      case: name,
      what: 'longest event-loop stall',
      measured: result.stallMs,
      unit: 'ms',
      target: atMost(50),
      beside: `no checkpoints: ${withUnit(without.stallMs, 'ms')}, stop-the-world: ${withUnit(stopping.stallMs, 'ms')}`,
      how:
        'a stall is the longest gap in a 1 ms timer in the replica, and includes waiting for a core. Stop-the-world ' +
        'halts a replica once, to hash, write and sync as many bytes as the state holds.',
    },
    [result],
  )
  const title = `Throughput and checkpoints, ${size.keys / 1000} MB of state`
  trial.charts.push(timelineChart(`timeline-${size.name}`, title, [result, without, stopping]))
}

async function endurance(trial: Trial, size: Size, site: Site): Promise<void> {
  const result = await trial.measure(site, `${size.name}, overwrites`, {
    ...loadOf(size),
    warmUpSeconds: 0,
    durationSeconds: 30,
  })
  const { vitals, commands } = result
  const common = {
    case: `footprint-${size.name}`,
    how: 'one real replica (f=0) under overwrites, read every second.',
  }
  const peak = (name: keyof Vitals): number => highest(vitals.map((each) => each[name])) / 1e6
  const resident = `resident: ${withUnit(peak('residentBytes'), 'MB')}, or ${withUnit(peak('privateBytes'), 'MB')} without mapped files`
  const heap = { measured: peak('heapBytes'), beside: resident }
  trial.find({ ...common, what: 'peak heap', ...heap, unit: 'MB', target: under(300) }, [result])
  // Peak against peak, since the journal shrinks at each checkpoint.
  const earlier = vitals.slice(0, Math.ceil((vitals.length * 2) / 3))
  const growth = peak('diskBytes') / (highest(earlier.map(({ diskBytes }) => diskBytes)) / 1e6)
  const beside = `${withUnit(peak('diskBytes'), 'MB')} after ${figure((commands * VALUE_BYTES) / 1e6)} MB of overwrites`
  const disk = { measured: 100 * (growth - 1), unit: '%', target: atMost(2), beside }
  trial.find({ ...common, what: 'growth on disk in the last third', ...disk }, [result])
  const late = result.timeline.slice(Math.floor((result.timeline.length * 2) / 3))
  const rate = late.reduce((sum, { perSecond }) => sum + perSecond, 0) / late.length
  trial.find({ ...common, what: 'throughput in the last third', measured: rate, unit: '/s' }, [result])
  trial.charts.push(vitalsChart(`disk-${size.name}`, 'Disk use under overwrites', 'diskBytes', [result]))
}

/** A light load leaves the event loop idle, and a checkpoint that took all of that time would show as a dip. */
async function evenness(trial: Trial, size: Size, site: Site): Promise<void> {
  const load = { ...loadOf(size), inFlight: 2, durationSeconds: 20 }
  const result = await trial.measure(site, `${size.name}, light load`, load)
  const rates = result.timeline.map(({ perSecond }) => perSecond).sort((a, b) => a - b)
  const rateAt = (share: number): number => rates[Math.floor(share * rates.length)]!
  const saved = plural(savedIn(result), 'checkpoint')
  trial.find(
    {
      case: `evenness-${size.name}`,
      what: 'throughput in slow moments against usual ones',
      unit: '%',
      measured: savedIn(result) > 0 ? (100 * rateAt(0.1)) / rateAt(0.5) : NaN,
      beside: `${figure(result.perSecond)}/s with ${saved}, p99 ${withUnit(latencyAt(result, 99), 'ms')}`,
      how: "one real replica (f=0) under 8 × 2: the tenth percentile of the timeline's intervals, against their median.",
    },
    [result],
  )
}

async function onOneReplica(trial: Trial, size: Size): Promise<CheckpointCost | undefined> {
  const wants = (name: string): boolean => trial.wants(`${name}-${size.name}`)
  if (!['throughput', 'evenness', 'footprint', 'restart'].some(wants) && !trial.wants('cost'))
    return undefined
  const run = async (site: Site): Promise<[Probed, CheckpointCost | undefined]> => {
    const load = { ...loadOf(size), ...(!wants('throughput') && BRIEF) }
    const result = await probed(trial, site, `${size.name}, partitioned checkpoints`, load)
    if (wants('evenness')) await evenness(trial, size, site)
    if (wants('footprint')) await endurance(trial, size, site)
    if (wants('restart')) {
      const how =
        'one real replica (f=0), killed after load: from starting its process to an ordered answer. Its files are in the page cache.'
      const time = { measured: await restartMs(site), unit: 'ms', target: under(3000), how }
      trial.find({ case: `restart-${size.name}`, what: 'restart', ...time }, [result])
    }
    return [result, trial.wants('cost') ? await checkpointCost(site, size.keys) : undefined]
  }
  const [result, cost] = await trial.withSite({ f: 0 }, run, { nodeArguments: PROBE })
  if (wants('throughput')) await throughput(trial, size, result)
  return cost
}

function findCosts(trial: Trial, small: CheckpointCost, large: CheckpointCost): void {
  const how = `the median checkpoint of ${COST_WRITES} writes spread over all keys, in this process, on a stopped replica's files.`
  for (const [what, name, unit, size] of [
    ['time', 'timeMs', 'ms', 1],
    ['bytes', 'bytes', 'MB', 1e6],
  ] as const) {
    const beside = `${withUnit(large[name] / size, unit)} against ${withUnit(small[name] / size, unit)}`
    const ratio = { measured: large[name] / small[name], unit: 'times', target: under(2), beside, how }
    trial.find({ case: 'cost', what: `a checkpoint's ${what}, 1 GB against 100 MB`, ...ratio })
  }
}

function lag(trial: Trial, size: Size): Promise<void> {
  return trial.withSite({ f: 1 }, async (site) => {
    const result = await trial.measure(site, `${size.name}, before a replica lags`, {
      ...loadOf(size),
      ...BRIEF,
    })
    trial.options.progress(`${size.name}: a replica falls behind, and catches up`)
    const bytes = await fetchedBytes(site, size.keys)
    const how = 'four real replicas. A backup is stopped while 1% of the keys, all adjacent, are changed.'
    const share = { measured: (100 * bytes) / (size.keys * VALUE_BYTES), unit: '%', target: under(5), how }
    const beside = withUnit(bytes / 1e6, 'MB')
    trial.find({ case: `lag-${size.name}`, what: 'state fetched by a lagging replica', ...share, beside }, [
      result,
    ])
  })
}

export const checkpoints: Suite = {
  cases: [
    ...['throughput', 'evenness', 'footprint', 'restart', 'lag'].flatMap((name) =>
      SIZES.map((size) => `${name}-${size.name}`),
    ),
    'cost',
  ],
  async run(trial) {
    const [small, large] = [await onOneReplica(trial, SIZES[0]!), await onOneReplica(trial, SIZES[1]!)]
    if (small && large) findCosts(trial, small, large)
    for (const size of SIZES) if (trial.wants(`lag-${size.name}`)) await lag(trial, size)
  },
}

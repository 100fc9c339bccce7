/** One measurement: load the data, warm up, measure, and check what is left. */
import type { Connection } from '../client/index.js'
import { countsOf, type MemberCounts } from './counts.js'
import { hardware, signatureMicros } from './hardware.js'
import { describeDead, describeKills, type Kill, killPrimaries } from './kills.js'
import { levelOf } from './levels.js'
import { callerOf, Load } from './load.js'
import { type Interval, Scorecard } from './scorecard.js'
import type { Settings } from './settings.js'
import { sleepOn, type Testbed } from './testbeds/testbed.js'
import {
  type GroupUsage,
  growth,
  highest,
  orderedSoFar,
  type Sample,
  sum,
  usageOf,
  type Vitals,
  vitalsOf,
} from './usage.js'
import { createWorkload } from './workloads/index.js'
import type { RunReport } from './workloads/workload.js'

const SAMPLE_MS = 1000
const MAX_SAMPLES = 1200

export interface Result {
  readonly label: string
  readonly settings: Settings
  readonly conditions: Readonly<
    Record<'cluster' | 'workload' | 'payload' | 'durability' | 'load' | 'hardware', string> &
      Partial<Record<'mix' | 'departures' | 'faults', string>>
  >
  readonly caveat?: RunReport['caveat']
  readonly checks?: RunReport['checks']
  readonly kills?: readonly Kill[]
  readonly simulated: boolean
  /** The protocol level in force. */
  readonly level: number
  /** Right answers within the measured time. */
  readonly commands: number
  readonly perSecond: number
  /** From the first call to the last answer, warm-up and all. It is steadier when calls are few and slow. */
  readonly wholeRunPerSecond: number
  readonly percentiles: readonly { readonly percentile: number; readonly latencyMs: number }[]
  readonly longestPauseMs: number
  /** These three include the warm-up. */
  readonly refused: number
  readonly wrong: number
  readonly errors: Readonly<Record<string, number>>
  /** Calls that were still open when `drainMs` was over. With any, there is no check after the run. */
  readonly abandoned: number
  /** What the check after the run found. */
  readonly problems: readonly string[]
  readonly timeline: readonly Interval[]
  /** The most batches that one replica decided. */
  readonly batches: number
  readonly groups: readonly GroupUsage[]
  /** Absent in simulated time, and empty for a build that does not count. */
  readonly counts?: readonly MemberCounts[]
  readonly vitals: readonly Vitals[]
  readonly generatorMicrosPerCommand?: number
  /** Not measured: the rate at which the busiest replica would fill one core of a host of its own. */
  readonly projectedPerSecond?: number
  readonly messagesPerCommand?: number
  /** Summed over the groups, for the whole run. Absent if primaries were killed, since a restart resets the count. */
  readonly orderedPerCall?: number
  /** How fast the clients' machine was, just after the run: the time of one signature check. */
  readonly signatureMicros?: number
}

export interface MeasureOptions {
  readonly label: string
  readonly progress: (text: string) => void
  /** Starts when the warm-up ends. The result waits for it. */
  readonly during?: () => Promise<unknown>
}

export const latencyAt = ({ percentiles }: Result, wanted: number): number =>
  percentiles.find(({ percentile }) => percentile === wanted)?.latencyMs ?? NaN

/** Of all replicas together. */
export const cpuMicrosOf = ({ groups }: Result): number =>
  sum(groups.map((group) => group.cpuMicrosPerCommand))

/** Whether every call had the right answer. */
export const isClean = ({ wrong, errors, problems }: Result): boolean =>
  wrong + Object.keys(errors).length + problems.length === 0

function conditionsOf(testbed: Testbed, settings: Settings, payload?: string): Result['conditions'] {
  const {
    clients,
    inFlight,
    rate,
    multiPercent,
    destinations,
    workers,
    level,
    deadBackups,
    delayMs,
    wideDelayMs = delayMs,
  } = settings
  const { groups } = testbed.cluster
  const f = [...new Set(groups.map((group) => group.f))].join(' or ')
  const size = `${groups.length} group${groups.length === 1 ? '' : 's'}, f = ${f}`
  const multi = multiPercent ? `, ${multiPercent}% to ${destinations} partitions` : ''
  const load =
    rate === undefined ? `${clients} × ${inFlight} in a closed loop` : `${rate}/s from ${clients} clients`
  const where = {
    local: `all on one machine: ${hardware()}`,
    running: `clients on ${hardware()}; replicas' hosts unknown`,
    simulated: `simulated: links of ${delayMs} ms in a group and ${wideDelayMs} ms beyond; computing takes no time`,
  }
  return {
    cluster: `${testbed.kind === 'running' ? testbed.cluster.name : settings.tree}, ${size}${workers === undefined ? '' : `, ${workers} workers`}${level === undefined ? '' : `, protocol level ${level}`}`,
    workload:
      `${settings.workload}, ${settings.keys} ${settings.distribution} keys, ${settings.readPercent}% reads` +
      `${settings.fastReads ? '' : ' (ordered)'}${multi}, model ${settings.model.toUpperCase()}`,
    payload: payload ?? `${settings.payloadBytes} bytes`,
    durability: `signed, ${testbed.durability}`,
    load: `${load}${testbed.ownKeys ? '' : ', sharing one key'}, ${settings.durationSeconds} s after ${settings.warmUpSeconds} s of warm-up`,
    hardware: where[testbed.kind],
    ...(deadBackups ? { faults: describeDead(deadBackups) } : {}),
  }
}

type Watched = Pick<
  Result,
  | 'batches'
  | 'groups'
  | 'counts'
  | 'vitals'
  | 'generatorMicrosPerCommand'
  | 'projectedPerSecond'
  | 'messagesPerCommand'
>

/** Shows progress and samples the replicas, until the measured time is over. */
async function watch(
  testbed: Testbed,
  load: Load,
  scorecard: Scorecard,
  options: MeasureOptions,
): Promise<Watched> {
  let shown = { atMs: testbed.nowMs(), answered: 0 }
  const waitUntil = async (endMs: number, phase: string): Promise<void> => {
    while (load.running && testbed.nowMs() < endMs) {
      await sleepOn(testbed, Math.min(SAMPLE_MS, endMs - testbed.nowMs() + 0.001))
      const now = { atMs: testbed.nowMs(), answered: scorecard.answered }
      if (now.atMs - shown.atMs < SAMPLE_MS / 2) continue
      const rate = Math.round(((now.answered - shown.answered) * 1000) / (now.atMs - shown.atMs))
      const left = Math.max(0, Math.round((scorecard.toMs - now.atMs) / 1000))
      options.progress(
        `${options.label}: ${phase}, ${rate}/s, ${scorecard.failed + scorecard.wrong} errors, ${left} s left`,
      )
      shown = now
    }
  }
  const sample = async (): Promise<Sample> => {
    const readings = await testbed.read()
    return { seconds: (testbed.nowMs() - scorecard.fromMs) / 1000, answered: scorecard.answered, readings }
  }
  await waitUntil(scorecard.fromMs, 'warming up')
  const first = await sample()
  const [cpuBefore, messagesBefore] = [process.cpuUsage(), testbed.messages?.() ?? 0]
  const during = options.during?.()
  during?.catch(() => load.stop())
  const vitals = [vitalsOf(first)]
  const gapMs = Math.max(SAMPLE_MS, (scorecard.toMs - scorecard.fromMs) / MAX_SAMPLES)
  let last: Sample
  do {
    await waitUntil(Math.min(scorecard.toMs, testbed.nowMs() + gapMs), 'measuring')
    vitals.push(vitalsOf((last = await sample())))
  } while (load.running && testbed.nowMs() < scorecard.toMs)
  const { user, system } = process.cpuUsage(cpuBefore)
  const messages = (testbed.messages?.() ?? 0) - messagesBefore
  await during

  const commands = last.answered - first.answered
  const batches = highest(growth(first, last, ({ report }) => report.decided).map(({ amount }) => amount))
  if (commands === 0) return { batches, groups: [], vitals }
  if (testbed.messages) return { batches, groups: [], vitals: [], messagesPerCommand: messages / commands }
  const groups = usageOf(first, last)
  const busiest = highest(groups.map((group) => group.busiestMicrosPerCommand))
  const projectedPerSecond = busiest > 0 ? 1e6 / busiest : undefined
  return {
    batches,
    groups,
    counts: countsOf(first, last),
    vitals,
    generatorMicrosPerCommand: (user + system) / commands,
    projectedPerSecond,
  }
}

async function measureOn(
  testbed: Testbed,
  connections: readonly Connection[],
  settings: Settings,
  options: MeasureOptions,
): Promise<Result> {
  const { label, progress } = options
  const call = callerOf(testbed, connections[0]!)
  const workload = await createWorkload(testbed, settings)
  progress(`${label}: loading data`)
  await workload.setup?.(call)
  await Promise.all(connections.map(async (connection) => workload.greet?.(callerOf(testbed, connection))))
  const orderedBefore = orderedSoFar(await testbed.read())
  const startedMs = testbed.nowMs()
  const fromMs = startedMs + settings.warmUpSeconds * 1000
  const scorecard = new Scorecard(fromMs, fromMs + settings.durationSeconds * 1000)
  const load = new Load(testbed, connections, workload, settings, scorecard)
  const { kills: wanted = 0 } = settings
  const killing = wanted > 0 ? killPrimaries(testbed, wanted, scorecard, load) : undefined
  const [watched, kills] = await Promise.all([
    watch(testbed, load, scorecard, options),
    killing,
    load.ended,
  ]).finally(() => load.stop())
  const abandoned = load.unanswered
  const readings = await testbed.read()
  const ordered = orderedSoFar(readings) - orderedBefore
  const calls = scorecard.answered + scorecard.wrong + scorecard.failed
  progress(`${label}: checking`)
  const found = abandoned > 0 ? [] : await workload.verify?.(call, scorecard.failed === 0)
  const problems = [...(found ?? [])]
  if (kills && kills.length < wanted)
    problems.push(
      `There was time to kill only ${kills.length} of ${wanted} primaries. Give a longer --duration.`,
    )
  const { conditions, ...reported } = workload.report?.() ?? {}
  return {
    label,
    settings,
    simulated: testbed.kind === 'simulated',
    level: levelOf(readings),
    conditions: {
      ...conditionsOf(testbed, settings, workload.payload),
      ...conditions,
      ...(kills && { faults: describeKills(kills) }),
    },
    ...reported,
    ...(kills ? { kills } : { orderedPerCall: ordered / calls }),
    commands: scorecard.measured,
    perSecond: scorecard.measured / settings.durationSeconds,
    percentiles: scorecard.percentiles(),
    longestPauseMs: scorecard.longestPauseMs,
    refused: scorecard.refused,
    wrong: scorecard.wrong,
    errors: Object.fromEntries(scorecard.errors),
    abandoned,
    problems,
    wholeRunPerSecond: (1000 * scorecard.answered) / (scorecard.lastAnswerMs - startedMs),
    ...watched,
    ...(testbed.kind !== 'simulated' && { signatureMicros: signatureMicros() }),
    timeline: scorecard.timeline(),
  }
}

export function measure(testbed: Testbed, settings: Settings, options: MeasureOptions): Promise<Result> {
  options.progress(`${options.label}: connecting`)
  return testbed.withClients(settings.clients, (connections) =>
    measureOn(testbed, connections, settings, options),
  )
}

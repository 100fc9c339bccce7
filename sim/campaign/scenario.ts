/** Draws a cluster and a length of run from a seed. */
import type { GroupEntry } from '../../config/cluster-file.js'
import { DEFAULT_TUNING, EVERY_ROLE, type Tuning } from '../../config/cluster.js'
import { DEFAULT_LIMITS, type Limits } from '../../config/index.js'
import { LATEST_LEVEL, rulesAt } from '../../wire/index.js'
import { HOSTILE_CLIENT } from '../roles/index.js'
import {
  type Costs,
  DEFAULT_CLIENT,
  FREE,
  Random,
  serverCosts,
  withDeepSockets,
  type WorldOptions,
} from '../world/index.js'

/** The key of a client that calls once, and then lets its session expire. */
export const IDLE_CLIENT = 'idle'
/** The key of clients that each make one call, and exit without closing. */
export const PASSING_CLIENT = 'passing'
/** Keys with no role, which take all the room for sessions that they can. */
export const HOGS: readonly string[] = Array.from({ length: 6 }, (_, index) => `hog-${index}`)

/** Hogs can fill these. A correct key's share is still enough for its three clients. */
const FEW_SESSIONS = {
  sessions: 80,
  sessionsPerKey: 8,
  endedSessions: 100,
  calls: 1024,
  callsPerKey: 320,
} as const

export interface ScenarioOptions {
  /** The depth of the tree. By default it is drawn, from 1 to 5. */
  readonly levels?: number
  /** `links` has only slow links and view changes, and far more commands that overlap. */
  readonly faults?: 'all' | 'links'
  /** A long run has steady load from many clients, large values, slow machines and shrunken limits. */
  readonly long?: boolean
  /** Whether a short run at the latest level also uses the data model. By default that is drawn. */
  readonly shelves?: boolean
}

/** The load of a long run. It begins with a calm network, and goes on through the storm. */
export interface SteadyLoad {
  readonly calmMs: number
  /** Each client calls this often, unless its last call is still unanswered. */
  readonly paceMs: number
  readonly largestValueBytes: number
}

export interface Scenario {
  readonly file: WorldOptions['file']
  /** The protocol level that the cluster starts at. */
  readonly level: number
  readonly costs: Costs
  readonly limits: Limits
  readonly steady?: SteadyLoad
  readonly keyCount: number
  /** Faults of links and machines begin and end within this time. It follows the calm of a steady load. */
  readonly stormMs: number
  /** When clients start a burst of calls, and how many each makes in one. */
  readonly waves: readonly number[]
  readonly callsPerWave: number
  readonly clients: number
  /** The names of the keys that they share. */
  readonly clientKeys: readonly string[]
  /** Whether most calls are small ones that overlap, which is what strains settling. */
  readonly dense: boolean
  /** The share of calls that use effects, follow-ups and sagas. */
  readonly callingOut: number
  /** The delay of the slowest links between groups. */
  readonly slowestLinkMs: number
}

export const drawTuning = (random: Random, dense = false): Tuning => ({
  ...DEFAULT_TUNING,
  viewTimeoutMs: random.pick([300, 300, 500, 1000]),
  readTimeoutMs: dense ? 5000 : random.pick([300, 1000, 5000]),
  checkpointBatches: dense ? 64 : random.pick([4, 8, 16, 32]),
  maxUnsettled: dense ? 2048 : random.pick([1, 4, 2048, 2048]),
})

export function drawScenario(random: Random, options: ScenarioOptions): Scenario {
  if (options.long) return drawLongScenario(random, options)
  const dense = options.faults === 'links'
  const scenario = drawShortScenario(random, options, dense ? 1 : 3)
  if (dense) return scenario
  const costs = random.chance(0.3) ? serverCosts(random.pick([1, 20])) : FREE
  const fewLinks = random.chance(0.25) ? { ownLinks: random.below(2), spareLinks: 2 } : {}
  return { ...scenario, costs, limits: { ...DEFAULT_LIMITS, ...fewLinks } }
}

/** The shelves have a sequence of their own, so that a seed that draws none runs as it would without them. */
export function drawShelves(
  seed: number,
  { level, steady }: Scenario,
  { shelves }: ScenarioOptions,
): Random | undefined {
  const random = new Random(seed + 2 ** 47)
  const isDrawn = random.chance(0.4)
  return (shelves ?? isDrawn) && level === LATEST_LEVEL && !steady ? random : undefined
}

const USUAL_CLIENTS = [DEFAULT_CLIENT, HOSTILE_CLIENT, 'other']

const listed = (
  names: readonly string[],
  roles = [EVERY_ROLE],
): { name: string; key: string; roles: string[] }[] => names.map((name) => ({ name, key: '', roles }))

function drawLongScenario(random: Random, options: ScenarioOptions): Scenario {
  const levels = options.levels ?? random.pick([1, 1, 2, 2, 2])
  const short = drawShortScenario(random, { levels }, 24)
  const clientKeys = Array.from({ length: 8 }, (_, index) => `caller-${index}`)
  const tuning: Tuning = {
    ...DEFAULT_TUNING,
    viewTimeoutMs: random.pick([500, 1000]),
    sessionTimeoutMs: 10_000,
    checkpointBatches: random.pick([16, 64]),
    checkpointBytes: random.pick([128, 512]) * 1024,
    maxUnsettled: random.pick([64, 2048]),
  }
  const clients = [
    ...listed([...USUAL_CLIENTS, IDLE_CLIENT, PASSING_CLIENT, ...clientKeys]),
    ...listed(HOGS, []),
  ]
  return {
    ...short,
    file: { ...short.file, clients, tuning },
    costs: withDeepSockets(serverCosts(3)),
    limits: {
      ...DEFAULT_LIMITS,
      ...(rulesAt(short.level).sharesSessions && FEW_SESSIONS),
      parcelBytes: random.pick([256, 4096]),
      requests: 24,
      requestsPerKey: 4,
      undecided: 128,
      unapplied: 512,
      ownLinks: 2,
      spareLinks: 64,
    },
    steady: { calmMs: 14_000, paceMs: 300, largestValueBytes: random.pick([4, 64]) * 1024 },
    clients: 24,
    clientKeys,
    callingOut: 0,
    slowestLinkMs: random.pick([1, 10]),
  }
}

function drawShortScenario(random: Random, options: ScenarioOptions, keysPerPartition: number): Scenario {
  const dense = options.faults === 'links'
  const levels = options.levels ?? random.pick([1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 3, 3, 3, 4, 5])
  const partitioning = dense || random.chance(0.75) ? 'range' : 'hash'
  const parents: (number | undefined)[] = Array.from({ length: levels }, (_, at) =>
    at > 0 ? at - 1 : undefined,
  )
  for (let more = levels > 1 ? (dense ? 2 : random.pick([0, 1, 1, 1])) : 0; more > 0; more--) {
    parents.push(random.below(levels - 1))
  }
  const groups: GroupEntry[] = []
  let partitions = 0
  const add = (index: number): void => {
    const children = parents.flatMap((parent, child) => (parent === index ? [child] : []))
    const auxiliary = children.length > 0 && random.chance(children.length > 1 ? 0.5 : 0.15)
    const f = !dense && random.chance(0.25 / parents.length) ? 2 : 1
    const from =
      auxiliary || partitioning === 'hash' || partitions === 0 ? undefined : partitions * keysPerPartition
    if (!auxiliary) partitions++
    const parent = parents[index] === undefined ? undefined : `g${parents[index]}`
    const spare = !dense && random.chance(0.25 / parents.length) ? random.between(1, 2) : 0
    groups.push({ name: `g${index}`, parent, auxiliary, from, f, replicas: 3 * f + 1 + spare })
    children.forEach(add)
  }
  add(0)
  const stormMs = random.between(1500, levels > 2 ? 3000 : 5000)
  const tuning = drawTuning(random, dense)
  const clients = listed(USUAL_CLIENTS)
  return {
    file: { name: 'campaign', incarnation: 'first', partitioning, groups, clients, tuning },
    costs: FREE,
    limits: DEFAULT_LIMITS,
    clientKeys: [DEFAULT_CLIENT, 'other'],
    dense,
    stormMs,
    keyCount: Math.max(2, partitions * keysPerPartition),
    waves: Array.from({ length: dense ? 2 : random.between(3, 5) }, () => random.next() * stormMs),
    callsPerWave: dense ? 6 : random.between(2, 4),
    clients: dense ? 8 : random.between(2, 4),
    callingOut: dense ? 0 : random.pick([0, 0, 0.2]),
    slowestLinkMs: dense ? 60 : random.pick([1, 10, 40]),
    level: random.chance(0.35) ? 1 : LATEST_LEVEL,
  }
}

/** Everything that describes one measurement. */
export interface Settings {
  /** A built-in tree, or the path of a cluster file. */
  readonly tree: string
  readonly fanout: number
  /** Where absent, these three are the tree's own. */
  readonly f?: number
  readonly storage?: 'disk' | 'memory'
  readonly workers?: number
  /** The protocol level. Absent: the build's latest. */
  readonly level?: number
  /** How many backups of each group are killed before any call is made. */
  readonly deadBackups?: number
  /** A built-in workload, or the path of a module. */
  readonly workload: string
  readonly keys: number
  readonly distribution: 'uniform' | 'zipf'
  readonly payloadBytes: number
  readonly readPercent: number
  /** Absent: none, except that transfers pick both accounts freely. */
  readonly multiPercent?: number
  readonly destinations: number
  readonly model: 'a' | 'b' | 'c'
  readonly fastReads: boolean
  readonly workMs: number
  /** These two are for `tpc-c`. Absent: two warehouses for each partition, and 1%. */
  readonly warehouses?: number
  readonly populationPercent?: number
  readonly clients: number
  readonly inFlight: number
  /** Calls per second over all clients. Absent for a closed loop. */
  readonly rate?: number
  readonly warmUpSeconds: number
  readonly durationSeconds: number
  /** How long a call may take. Absent: the client's default. */
  readonly timeoutMs?: number
  /** How long to wait for open calls after the measured time. Absent: until each has ended. */
  readonly drainMs?: number
  readonly seed: number
  /** How many primaries to kill within the measured time. */
  readonly kills?: number
  /** In simulated time: one way, on any link, and on those that leave a group. */
  readonly delayMs?: number
  readonly wideDelayMs?: number
}

const DEFAULTS: Settings = {
  tree: 'single',
  fanout: 2,
  workload: 'key-value',
  keys: 100_000,
  distribution: 'uniform',
  payloadBytes: 64,
  readPercent: 0,
  destinations: 2,
  model: 'c',
  fastReads: true,
  workMs: 1,
  clients: 8,
  inFlight: 128,
  warmUpSeconds: 3,
  durationSeconds: 10,
  seed: 1,
}

/** Every replica's work falls on one thread there, so the defaults are lighter. */
const SIMULATED: Partial<Settings> = {
  keys: 1000,
  inFlight: 1,
  warmUpSeconds: 1,
  durationSeconds: 2,
  delayMs: 1,
}

const WORKLOAD_DEFAULTS = new Map<string, Partial<Settings>>([
  ['ycsb-a', { distribution: 'zipf', readPercent: 50 }],
  ['ycsb-b', { distribution: 'zipf', readPercent: 95 }],
  ['ycsb-c', { distribution: 'zipf', readPercent: 100 }],
  ['ycsb-d', { distribution: 'zipf', readPercent: 95 }],
  ['ycsb-e', { distribution: 'zipf', readPercent: 95, inFlight: 8 }],
  ['ycsb-f', { distribution: 'zipf', readPercent: 50 }],
  ['duplicates', { keys: 200, multiPercent: 100, readPercent: 100, inFlight: 8 }],
  ['list', { keys: 10_000, readPercent: 100, inFlight: 2 }],
  ['compute', { inFlight: 16 }],
  ['tpc-c', { inFlight: 4 }],
])

export function settingsOf(given: Partial<Settings>, simulated = false): Settings {
  const ofWorkload = WORKLOAD_DEFAULTS.get(given.workload ?? '')
  const settings = { ...DEFAULTS, ...ofWorkload }
  const lighter = simulated && { ...SIMULATED, keys: Math.min(settings.keys, SIMULATED.keys!) }
  return { ...settings, ...lighter, ...given }
}

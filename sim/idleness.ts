/**
 * Says how far wall clocks may leap without a test seeing the difference.
 *
 * Retries, view changes and recovery count ticks, and a leap has none. So there is no leap while any *work* is under
 * way. Work that has stood still for its patience is stuck, as behind a cut link or without a quorum. It then holds
 * up no leap until it moves, or until a process or a link is started or stopped.
 */
import { TICK_MS } from '../base/index.js'
import { LEAST_LONGEST_TIMEOUT_TICKS, MAX_BACKOFF } from '../bft/index.js'
import { dueAtOf, type MachineView } from '../machine/index.js'
import { countCommands, FutileRetries } from './futile-retries.js'
import type { ClientHost, ReplicaHost, World } from './world/index.js'

interface Work {
  readonly name: string
  /** Changes when the work moves on. */
  readonly progress: number | string
  /** How long it is waited for without that, in simulated ticking. */
  readonly patienceMs: number
}

const PATIENCE_MS = {
  /** For members to exchange heartbeats, and so to find out what they have missed. */
  disturbance: 1000,
  /** For a client to learn what a batch has brought. A change feed must first ask every partition. */
  news: 3 * TICK_MS,
  /** For each replica to try an effect again. */
  effect: 2500,
} as const

/** An effect that keeps failing has every retry for this long, and after that some each time its age doubles. */
const YOUNG_EFFECT_MS = 64_000

const doublingsOf = (ageMs: number): number => Math.floor(Math.log2(Math.max(ageMs / YOUNG_EFFECT_MS, 0.5)))

/** How long until the machine wants a batch, or `limitMs` if that is less. It must want none at `clockMs`. */
function dueInMs(machine: MachineView, clockMs: number, limitMs: number): number {
  if (!machine.wantsBatchAt(clockMs + limitMs)) return limitMs
  let [idleMs, dueMs] = [0, limitMs]
  while (dueMs - idleMs > 1) {
    const middleMs = idleMs + Math.floor((dueMs - idleMs) / 2)
    if (machine.wantsBatchAt(clockMs + middleMs)) dueMs = middleMs
    else idleMs = middleMs
  }
  return dueMs
}

/** The effects that have yet to time out. One that is to be tried later has a negative age. */
function effectsOf(machine: MachineView, clockMs: number): { id: number; ageMs: number }[] {
  const steadyMs = machine.clock.steadyAt(clockMs)
  return [...machine.effects.values()]
    .filter((task) => steadyMs < dueAtOf(task)!)
    .map(({ id, startAt }) => ({ id, ageMs: steadyMs - startAt }))
}

export class Idleness {
  /** The work that was under way at the last look, and since when it has stood still. */
  private known = new Map<string, { readonly progress: Work['progress']; readonly sinceMs: number }>()
  private disturbances = 0
  private readonly retries: FutileRetries
  /** Time for f primaries in a row to fail at the longest view timeout, and as much again as one takes. */
  private readonly stuckAfterMs: number

  constructor(private readonly world: World) {
    this.retries = new FutileRetries(world)
    const { tuning, groups } = world.cluster
    const viewMs = Math.max(MAX_BACKOFF * tuning.viewTimeoutMs, LEAST_LONGEST_TIMEOUT_TICKS * TICK_MS)
    this.stuckAfterMs = (Math.max(...groups.map(({ f }) => f)) + 1) * viewMs
  }

  /** The whole milliseconds from now in which nothing would happen, up to `limitMs`. */
  idleMs(limitMs: number): number {
    if (limitMs <= 0 || !this.isQuiet()) return 0
    this.retries.onQuiet()
    let idleMs = limitMs
    for (const { connection } of this.world.clients) idleMs = Math.min(idleMs, connection.timeoutInMs)
    for (const { id, replica, clockMs } of this.world.hosts) {
      const machine = replica?.applier.current
      if (!machine) continue
      // In a quiet world, a replica that already wants a batch is stuck.
      if (!machine.wantsBatchAt(clockMs))
        idleMs = Math.min(idleMs, this.retries.stretch(id, dueInMs(machine, clockMs, limitMs)))
      // An effect starts without a batch, so the machine does not count that as due.
      for (const { ageMs } of effectsOf(machine, clockMs))
        idleMs = Math.min(idleMs, (ageMs < 0 ? 0 : YOUNG_EFFECT_MS * 2 ** (doublingsOf(ageMs) + 1)) - ageMs)
    }
    return Math.max(0, Math.floor(idleMs))
  }

  private isQuiet(): boolean {
    const { hosts, network, timeline } = this.world
    const disturbances = hosts.reduce((sum, { life }) => sum + life, network.revision)
    if (disturbances !== this.disturbances) {
      this.known.clear()
      this.retries.clear()
    }
    this.disturbances = disturbances
    const before = this.known
    this.known = new Map()
    let isQuiet = true
    for (const { name, progress, patienceMs } of this.work()) {
      const earlier = before.get(name)
      const sinceMs = earlier?.progress === progress ? earlier.sinceMs : timeline.nowMs
      this.known.set(name, { progress, sinceMs })
      if (timeline.nowMs - sinceMs < patienceMs) isQuiet = false
    }
    return isQuiet
  }

  private *work(): Iterable<Work> {
    const { hosts, clients } = this.world
    yield { name: 'disturbance', progress: this.disturbances, patienceMs: PATIENCE_MS.disturbance }
    const reached = new Map<string, number>()
    for (const { group, replica } of hosts)
      reached.set(group, Math.max(reached.get(group) ?? 0, replica?.epochs.consensus?.decided ?? 0))
    for (const host of hosts) yield* this.workOfReplica(host, reached.get(host.group)!)
    const batches = [...reached.values()].reduce((sum, position) => sum + position)
    const { ordered, unsettled } = countCommands(this.world)
    // Behind a stuck command, retries may bring batches for ever, and those are no news.
    const news = unsettled > 0 ? `${ordered} ${unsettled}` : String(batches)
    for (const client of clients) yield* this.workOfClient(client, news)
  }

  /** `reached` is the last batch that any running member of its group has seen decided. */
  private *workOfReplica({ id, replica, clockMs }: ReplicaHost, reached: number): Iterable<Work> {
    if (!replica) return
    const { consensus } = replica.epochs
    const { current: machine, executed } = replica.applier
    const patienceMs = this.stuckAfterMs
    // Views are no progress, since a group that cannot decide may change them for ever.
    const progress = `${consensus?.decided} ${executed}`
    const isServing = machine && consensus?.isVoter && !consensus.isChangingView
    if (!isServing || consensus.sizes.pool > 0 || executed < Math.max(reached, consensus.highestBacked))
      yield { name: `${id} log`, progress, patienceMs }
    if (!machine) return
    if (machine.wantsBatchAt(clockMs)) yield { name: `${id} due`, progress, patienceMs }
    if (machine.trialTask !== undefined) yield { name: `${id} trial`, progress, patienceMs }
    for (const { neighbour, sealed, acknowledged } of machine.channels)
      if (sealed > acknowledged) yield { name: `${id} to ${neighbour}`, progress: acknowledged, patienceMs }
    for (const { id: task, ageMs } of effectsOf(machine, clockMs)) {
      if (ageMs < 0) continue
      const retriesMs = ageMs < YOUNG_EFFECT_MS ? Infinity : PATIENCE_MS.effect
      yield { name: `${id} effect ${task}`, progress: doublingsOf(ageMs), patienceMs: retriesMs }
    }
  }

  /** `news` changes whenever any group may have a new answer or change for it. */
  private *workOfClient({ id, connection }: ClientHost, news: string): Iterable<Work> {
    const { requests, pages } = connection.started
    if (connection.awaitsAnswer)
      yield { name: `${id} calls`, progress: requests, patienceMs: this.stuckAfterMs }
    if (connection.pending > 0)
      yield { name: `${id} news`, progress: `${pages} ${news}`, patienceMs: PATIENCE_MS.news }
  }
}

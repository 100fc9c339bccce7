/** From the replicas' own words to a group's figures. Medians keep f liars from choosing those. */
import { type Cluster, type GroupDescription, partitionsOf } from '../config/index.js'
import type { Committee } from '../crypto/index.js'
import type { ReplicaStatus } from '../runtime/inspect.js'
import type { EvidenceReport, ReplicaReport } from '../wire/index.js'
import {
  type GroupView,
  HISTORY_MS,
  type Point,
  type Rates,
  type ReplicaView,
  type Snapshot,
} from './snapshot.js'

export interface Sample {
  readonly timeMs: number
  readonly committees: readonly Committee[]
  readonly statuses: readonly ReplicaStatus[]
  readonly evidence: readonly EvidenceReport[]
}

/** A replica a few batches behind is only a moment behind. */
const LAGGING_BATCHES = 64

const median = (values: readonly number[]): number | undefined =>
  values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]

export class Sampler {
  private previous: Sample | undefined
  private history: Point[] = []

  constructor(private readonly cluster: Pick<Cluster, 'name' | 'partitioning' | 'groups'>) {}

  add(sample: Sample): Snapshot {
    const { timeMs, evidence } = sample
    const groups = this.cluster.groups.map((group) => this.viewOf(group, sample))
    const rates = groups.flatMap((group) => group.commandsPerSecond ?? [])
    const latencies = groups.flatMap((group) => group.latencyMs ?? [])
    const point = {
      timeMs,
      commandsPerSecond: rates.length > 0 ? rates.reduce((a, b) => a + b) : undefined,
      latencyMs: latencies.length > 0 ? Math.max(...latencies) : undefined,
    }
    this.history = [...this.history.filter((each) => each.timeMs >= timeMs - HISTORY_MS), point]
    this.previous = sample
    return { name: this.cluster.name, groups, history: this.history, evidence }
  }

  private viewOf(group: GroupDescription, sample: Sample): GroupView {
    const { name, parent } = group
    const { quorum, weakQuorum, membership } = sample.committees.find(
      (committee) => committee.group === name,
    )!
    const statuses = sample.statuses.filter((status) => status.group === name)
    const reports = statuses.flatMap(({ report }) => report ?? [])
    // Of the f + 1 furthest, one is correct.
    const executed = reports.map((report) => report.executed).sort((a, b) => b - a)[weakQuorum - 1]
    const replicas = statuses.map((status) => replicaView(status, executed, sample.evidence))
    const serving = reports.filter(({ phase, stall }) => phase === 'serving' && !stall).length
    const reasons = reports.flatMap(({ stall }) => stall?.reason ?? [])
    const named = (reason: string): number => reasons.filter((each) => each === reason).length
    const isWhole = replicas.every(({ health }) => health === 'good')
    const backlog = new Map<string, number>()
    for (const neighbour of this.cluster.groups) {
      if (neighbour.parent !== name && neighbour.name !== parent) continue
      const counts = reports.map(
        ({ channels }) => channels.find((each) => each.neighbour === neighbour.name)?.unacknowledged ?? 0,
      )
      if (counts.length > 0) backlog.set(neighbour.name, median(counts)!)
    }
    return {
      name,
      parent,
      f: membership.f,
      keys: this.keysOf(group),
      replicas,
      backlog,
      stall: serving < quorum ? reasons.toSorted((a, b) => named(b) - named(a))[0] : undefined,
      health: serving < quorum ? 'bad' : isWhole ? 'good' : 'degraded',
      ...this.ratesOf(statuses, sample.timeMs),
    }
  }

  private ratesOf(statuses: readonly ReplicaStatus[], timeMs: number): Rates {
    const [rates, latencies]: [number[], number[]] = [[], []]
    for (const { key, report } of statuses) {
      const before = this.previous?.statuses.find((status) => status.key === key)?.report
      if (!report || !before) continue
      const growth = (read: (each: ReplicaReport) => unknown): number =>
        Number(read(report) ?? 0) - Number(read(before) ?? 0)
      const [commands, batches] = [
        growth((each) => each.counters.commands),
        growth(({ host }) => host.batches),
      ]
      // A process that has restarted counts from zero again.
      if (commands < 0 || batches < 0 || report.host.pid !== before.host.pid) continue
      rates.push((1000 * commands) / (timeMs - this.previous!.timeMs))
      latencies.push(batches > 0 ? growth(({ host }) => host.latencyMs) / batches : -1)
    }
    const latencyMs = median(latencies) ?? -1
    return { commandsPerSecond: median(rates), latencyMs: latencyMs < 0 ? undefined : latencyMs }
  }

  private keysOf({ auxiliary, from }: GroupDescription): string {
    const partitions = partitionsOf(this.cluster).length
    if (auxiliary) return 'auxiliary'
    if (partitions === 1) return 'all keys'
    if (this.cluster.partitioning === 'hash') return `1/${partitions} of the keys`
    return from === undefined ? 'lowest keys' : `keys from ${JSON.stringify(from)}`
  }
}

function replicaView(
  status: ReplicaStatus,
  executed: number | undefined,
  evidence: readonly EvidenceReport[],
): ReplicaView {
  const { report, key } = status
  const lag = report && executed !== undefined ? Math.max(0, executed - report.executed) : undefined
  if (evidence.some((proof) => proof.key === key)) return { ...status, lag, health: 'bad', state: 'faulty' }
  if (!report) return { ...status, lag, health: 'bad', state: 'down' }
  if (report.stall) return { ...status, lag, health: 'bad', state: report.stall.reason.replaceAll('-', ' ') }
  if (report.phase !== 'serving') {
    return { ...status, lag, health: 'degraded', state: report.phase.replaceAll('-', ' ') }
  }
  if (report.differences.length > 0) return { ...status, lag, health: 'degraded', state: 'differs' }
  if (report.clockAheadMs > 0) return { ...status, lag, health: 'degraded', state: 'clock ahead' }
  if ((lag ?? 0) > LAGGING_BATCHES) return { ...status, lag, health: 'degraded', state: 'lagging' }
  return { ...status, lag, health: 'good', state: report.primary ? 'primary' : 'backup' }
}

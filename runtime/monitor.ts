/** Serves a replica's Prometheus metrics, health and readiness. */
import { readFileSync } from 'node:fs'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client'
import type { NetworkStats } from '../net/index.js'
import { type ReplicaReport, STALL_REASONS } from '../wire/index.js'
import { type HttpServer, serveHttp } from './http.js'

export interface Vitals {
  readonly report: ReplicaReport
  readonly network: NetworkStats
  readonly diskBytes: number
  readonly replicasRunningTwice: number
  /** Why the replica cannot answer clients now, if it cannot. */
  readonly notReady: string | undefined
}

const GAUGES: Record<string, [help: string, read: (vitals: Vitals) => number]> = {
  ready: [
    '1 while the replica votes, is linked to a quorum and is not stalled',
    ({ notReady }) => Number(!notReady),
  ],
  primary: ['1 while the replica leads its group', ({ report }) => Number(report.primary)],
  epoch: ['Changes of members or settings so far', ({ report }) => report.epoch],
  protocol_level: ['The protocol level in force', ({ report }) => report.protocol],
  view: ['The current view', ({ report }) => report.view],
  application_version: ['The version in force', ({ report }) => report.version],
  decided_position: ['The last batch decided', ({ report }) => report.decided],
  executed_position: ['The last batch applied to the state', ({ report }) => report.executed],
  stable_position: ['The last stable checkpoint', ({ report }) => report.stable],
  sessions: ['Open client sessions', ({ report }) => report.sessions],
  unsettled_commands: ['Commands that wait for other groups', ({ report }) => report.unsettled],
  open_tasks: ['Effects, follow-ups and sagas that have yet to end', ({ report }) => report.tasks],
  pooled_entries: ['Entries that wait to be ordered', ({ report }) => report.pooled],
  evidence: ['Proofs of misbehaviour held', ({ report }) => report.evidence.length],
  differing_peers: [
    "Members whose outcomes differ from this one's",
    ({ report }) => report.differences.length,
  ],
  replicas_running_twice: [
    'Replicas whose key two processes have used at once in the last minute',
    ({ replicasRunningTwice }) => replicasRunningTwice,
  ],
  clock_ahead_seconds: [
    "How far `now` is ahead of this host's clock, if by over 30",
    ({ report }) => report.clockAheadMs / 1000,
  ],
  peers: ['Replicas to keep links to', ({ network }) => network.peers],
  connected_peers: ['Replicas linked', ({ network }) => network.connectedPeers],
  connected_clients: ['Clients linked', ({ network }) => network.clients],
  queued_bytes: ['Bytes that wait to be sent', ({ network }) => network.queuedBytes],
  disk_bytes: ['The size of the database files', ({ diskBytes }) => diskBytes],
}

const LATENCY_BUCKETS = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5]
const STALL_WINDOW_MS = 1000

/** Resident pages of mapped files, such as the database's, which the kernel can take back. Only Linux tells. */
function mappedBytes(): number {
  try {
    return 1024 * Number(/^RssFile:\s*(\d+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? 0)
  } catch {
    return 0
  }
}

export class Monitor {
  private readonly registry = new Registry()
  private readonly registers = [this.registry]
  private readonly gauges = Object.entries(GAUGES).map(([name, [help, read]]) => ({
    gauge: new Gauge({ name: `byzgrove_${name}`, help, registers: this.registers }),
    read,
  }))
  private readonly backlog = new Gauge({
    name: 'byzgrove_unacknowledged_parcels',
    help: 'Parcels that a neighbouring group has yet to acknowledge',
    labelNames: ['neighbour'],
    registers: this.registers,
  })
  private readonly stalled = new Gauge({
    name: 'byzgrove_stalled',
    help: '1 while the group makes no progress, for this reason',
    labelNames: ['reason'],
    registers: this.registers,
  })
  private readonly commands = new Counter({
    name: 'byzgrove_commands_total',
    help: 'Commands ordered',
    registers: this.registers,
  })
  private readonly events = new Counter({
    name: 'byzgrove_events_total',
    help: 'Notable events, by kind',
    labelNames: ['event'],
    registers: this.registers,
  })
  private readonly latency = new Histogram({
    name: 'byzgrove_batch_latency_seconds',
    help: "From a batch's proposal, by the primary's clock, until this replica applies it",
    buckets: LATENCY_BUCKETS,
    registers: this.registers,
  })
  private readonly delay = monitorEventLoopDelay({ resolution: 20 })
  private readonly totals = { batches: 0, latencyMs: 0 }
  private stalls = { sinceMs: 0, lastMs: 0 }
  private server: HttpServer | undefined

  constructor(
    labels: Record<string, string>,
    private readonly vitals: () => Vitals,
  ) {
    this.registry.setDefaultLabels(labels)
    collectDefaultMetrics({ register: this.registry, eventLoopMonitoringPrecision: 500 })
    this.delay.enable()
  }

  onBatch(latencyMs: number): void {
    this.latency.observe(Math.max(0, latencyMs) / 1000)
    this.totals.batches++
    this.totals.latencyMs += Math.max(0, latencyMs)
  }

  /** What `status`, the dashboard and the benchmark learn of the process. */
  describeHost(): Record<string, unknown> {
    const { user, system } = process.cpuUsage()
    // The longest stall is that of this window and the last, so that readers need not agree on a period.
    const longestStallMs = Math.max(this.stalls.lastMs, this.delay.max / 1e6)
    if (performance.now() - this.stalls.sinceMs > STALL_WINDOW_MS) {
      this.stalls = { sinceMs: performance.now(), lastMs: this.delay.max / 1e6 }
      this.delay.reset()
    }
    const { rss, heapUsed } = process.memoryUsage()
    const cpuMs = (user + system) / 1000
    return {
      pid: process.pid,
      cpuMs,
      residentBytes: rss,
      privateBytes: rss - mappedBytes(),
      heapBytes: heapUsed,
      longestStallMs,
      ...this.totals,
    }
  }

  async listen(address: string, signal?: AbortSignal): Promise<void> {
    this.server = await serveHttp(
      address,
      'metrics',
      async (path) => {
        if (path === '/health') return { body: 'ok\n' }
        if (path === '/metrics') return { body: await this.render(), type: this.registry.contentType }
        if (path !== '/ready') return undefined
        const { notReady } = this.vitals()
        return notReady ? { status: 503, body: `${notReady}\n` } : { body: 'ready\n' }
      },
      signal,
    )
  }

  async close(): Promise<void> {
    this.delay.disable()
    await this.server?.close()
  }

  private render(): Promise<string> {
    const vitals = this.vitals()
    for (const { gauge, read } of this.gauges) gauge.set(read(vitals))
    for (const { neighbour, unacknowledged } of vitals.report.channels) {
      this.backlog.set({ neighbour }, unacknowledged)
    }
    for (const reason of STALL_REASONS)
      this.stalled.set({ reason }, Number(vitals.report.stall?.reason === reason))
    const { commands = 0, ...events } = vitals.report.counters
    this.commands.reset()
    this.commands.inc(commands)
    this.events.reset()
    for (const [event, count] of Object.entries(events)) this.events.inc({ event }, count)
    return this.registry.metrics()
  }
}

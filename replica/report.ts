/** What a replica says of itself. */
import { toHex } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import { CLOCK_SLACK_MS, type DirectoryRecord } from '../machine/index.js'
import type { Application } from '../partitions/index.js'
import { LATEST_LEVEL, type ReplicaReport } from '../wire/index.js'
import type { ApplierView } from './apply/ports.js'
import type { Context } from './context.js'
import { type Health, NOTHING_WRONG } from './health/health.js'
import type { Epochs } from './ordering/epochs.js'
import type { Metadata } from './ordering/metadata.js'

export interface ReportOptions {
  /** Every version that it may be asked to run. A new cluster starts on the lowest. */
  readonly applications: readonly Application[]
  /** Facts about the process, to add to reports. */
  readonly describeHost?: () => Record<string, unknown>
  /** What the process runs, for reports too. */
  readonly software?: Pick<ReplicaReport, 'release' | 'node' | 'code'>
}

export interface Reported {
  readonly context: Context
  readonly applier: ApplierView
  readonly epochs: Epochs
  readonly metadata: Metadata
  readonly genesis: DirectoryRecord
  readonly health: Health | undefined
}

export function reportOf(replica: Reported, options: ReportOptions): ReplicaReport {
  const { context, applier, epochs, metadata, genesis, health } = replica
  const { committee, consensus } = epochs
  const { machine } = applier
  const stable = consensus?.stable ?? applier.saved
  const sweep = machine?.sweep
  const now = context.now()
  const aheadMs = machine ? Math.max(machine.now, machine.clock.nowAt(now)) - now : 0
  return {
    group: context.group,
    epoch: committee.epoch,
    protocol: context.settings?.level ?? 0,
    highestProtocol: LATEST_LEVEL,
    ...(options.software ?? { release: '', node: '', code: {} }),
    phase: phaseOf(replica),
    view: consensus?.view ?? 0,
    primary: consensus !== undefined && committee.keys[consensus.primary] === context.keyring.publicKey,
    decided: consensus?.decided ?? 0,
    executed: applier.executed,
    stable: stable?.position ?? 0,
    digest: stable ? toHex(digestOf(stable.summary)) : '',
    version: (machine?.directory ?? genesis).version,
    versions: options.applications.map(({ version }) => version).sort((a, b) => a - b),
    sweepingVersions: options.applications.flatMap(({ version, migratedTables }) =>
      migratedTables.length > 0 ? version : [],
    ),
    ...(sweep && { sweep: { table: sweep.table, rows: sweep.rows, halted: sweep.halted !== undefined } }),
    ...(health?.report() ?? NOTHING_WRONG),
    clockAheadMs: aheadMs > CLOCK_SLACK_MS ? aheadMs : 0,
    accessSerial: (machine?.directory ?? genesis).access.serial,
    sessions: machine?.sizes.sessions ?? 0,
    unsettled: machine?.sizes.unsettled ?? 0,
    tasks: machine?.sizes.tasks ?? 0,
    pooled: consensus?.sizes.pool ?? 0,
    channels: (machine?.channels ?? []).map(({ neighbour, sealed, received, acknowledged }) => ({
      neighbour,
      sent: sealed,
      received,
      unacknowledged: sealed - acknowledged,
    })),
    evidence: metadata.evidence(context.group),
    counters: { ...context.counters, 'fetched-bytes': applier.state.stats().fetchedBytes },
    host: options.describeHost?.() ?? {},
  }
}

function phaseOf({ epochs: { consensus, awaitsSettings }, applier }: Reported): ReplicaReport['phase'] {
  if (!consensus) return awaitsSettings ? 'fetching-state' : 'not-a-member'
  if (!applier.current) return 'fetching-state'
  if (!consensus.isVoter) return 'recovering'
  return consensus.isChangingView ? 'changing-view' : 'serving'
}

import { ByzgroveError } from '../../base/index.js'
import { toCluster } from '../../config/index.js'
import { differingCode } from '../../runtime/index.js'
import { inspectCluster, provenEvidence, type ReplicaStatus } from '../../runtime/inspect.js'
import { openConnection } from '../../runtime/open-connection.js'
import type { EvidenceReport } from '../../wire/index.js'
import { formatJson } from '../json.js'
import { formatTable, paint, print } from '../output.js'
import { remarksOn } from '../remarks.js'
import { REACH_TIMEOUT_MS, targetOf, type TargetOptions } from '../target.js'

export async function status(options: TargetOptions & { readonly json?: boolean }): Promise<void> {
  const target = targetOf(options)
  const open = await openConnection(toCluster(target.file), target.seed())
  try {
    const statuses = await inspectCluster(open, REACH_TIMEOUT_MS, { waitsForNames: true })
    const evidence = provenEvidence(open, statuses)
    const isDown = statuses.every(({ report }) => !report)
    if (options.json)
      print(formatJson({ replicas: statuses.map((each) => toJson(each, statuses)), evidence }))
    else if (!isDown) print([table(statuses), ...remarksOn(statuses), ...evidence.map(accusation)].join('\n'))
    if (!isDown) return
    const { id, address, problem } = statuses[0]!
    const message = `No replica of ${target.file.name} answers (${id} at ${address}: ${problem}). Is it running?`
    throw new ByzgroveError('unreachable', message)
  } finally {
    await open.close()
  }
}

function toJson(status: ReplicaStatus, all: readonly ReplicaStatus[]): unknown {
  const { id, group, key, address, metrics, report, problem } = status
  const { view, primary = false, executed, stable, digest, phase, epoch, version, versions } = { ...report }
  const [up, pid] = [report !== undefined, report?.host.pid]
  const more = { phase, epoch, version, versions, unsettled: report?.unsettled, channels: report?.channels }
  return {
    id,
    group,
    up,
    pid,
    address,
    metrics,
    view,
    primary,
    executed,
    stable,
    digest,
    key,
    ...more,
    release: report?.release,
    protocol: report?.protocol || undefined,
    highestProtocol: report?.highestProtocol,
    code:
      report && Object.fromEntries(Object.entries(report.code).map(([each, { source }]) => [each, source])),
    codeDiffers: report && differingCode(status, all),
    migrating: report?.sweep,
    node: report?.node || undefined,
    stall: report?.stall,
    stuck: report?.stuck,
    differences: report?.differences,
    clockAheadMs: report?.clockAheadMs,
    problem,
  }
}

function table(statuses: readonly ReplicaStatus[]): string {
  return formatTable([
    ['REPLICA', 'PID', 'VIEW', 'EXECUTED', 'STABLE', 'DIGEST', 'RELEASE', 'PROTOCOL', 'STATE'],
    ...statuses.map(({ id, report, problem }) => {
      if (!report) return [id, '-', '-', '-', '-', '-', '-', '-', `down: ${problem}`]
      const { host, view, executed, stable, digest, release, protocol, phase, primary, stall } = report
      const state = stall?.reason ?? (primary && phase === 'serving' ? 'primary' : phase)
      return [
        id,
        Number(host.pid),
        view,
        executed,
        stable,
        digest.slice(0, 12) || '-',
        release,
        protocol || '-',
        state,
      ]
    }),
  ])
}

const accusation = ({ replica, view, position }: EvidenceReport): string =>
  paint('red', `${replica} signed two conflicting votes in view ${view} at position ${position}.`) +
  ' The proof is in --json.'

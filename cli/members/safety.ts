/** The log takes any change that is signed, even one that the replicas cannot follow. So they are asked first. */
import { ByzgroveError } from '../../base/index.js'
import { faultOfTuning } from '../../config/index.js'
import { thresholdsOf } from '../../crypto/index.js'
import {
  differingCode,
  inspectCluster,
  type OpenConnection,
  type ReplicaStatus,
} from '../../runtime/index.js'
import { type Change, rulesAt, type Settings, type Upgrade, upgradeIn } from '../../wire/index.js'
import { REACH_TIMEOUT_MS } from '../target.js'
import { levelTooLow } from './edits.js'

function refuse(problem: string): never {
  throw new ByzgroveError('unsafe-change', problem)
}

const idsOf = (statuses: readonly ReplicaStatus[]): string => statuses.map(({ id }) => id).join(', ')

export async function checkSafe(open: OpenConnection, change: Change, force: boolean): Promise<void> {
  if (change.kind === 'access' || change.kind === 'clock' || (force && change.kind !== 'settings')) return
  const statuses = await inspectCluster(open, REACH_TIMEOUT_MS)
  if (change.kind === 'members') return checkMembers(statuses, change)
  if (change.kind === 'settings') return checkSettings(open, statuses, change.settings, force)
  checkUpgrade(statuses, upgradeIn(change)!)
}

function checkMembers(
  statuses: readonly ReplicaStatus[],
  change: Extract<Change, { kind: 'members' }>,
): void {
  const staying = statuses.filter(({ key }) => change.replicas.some((each) => each.key === key))
  const unfit = staying.filter(({ report }) => report?.phase !== 'serving')
  const { quorum } = thresholdsOf(change.replicas.length, change.f)
  if (unfit.length > 0 && staying.length - unfit.length < quorum)
    refuse(
      `${change.group} would be short of a quorum, since ${idsOf(unfit)} is not serving. Wait for that, or add --force.`,
    )
}

function checkUpgrade(statuses: readonly ReplicaStatus[], { version }: Upgrade): void {
  const lacking = statuses.filter(({ report }) => !report?.versions.includes(version))
  if (lacking.length > 0)
    refuse(
      `These replicas are down or lack version ${version}: ${idsOf(lacking)}. List it under \`app\` and restart them, or add --force.`,
    )
  const cannotFollow = ({ report }: ReplicaStatus): boolean =>
    report!.sweepingVersions.includes(version) && report!.protocol === 1
  if (statuses.some(cannotFollow)) throw levelTooLow(`Version ${version} has a row migration, which`)
  const differing = statuses.filter((status) => differingCode(status, statuses).includes(version))
  if (differing.length > 0)
    refuse(
      `These replicas have other code for version ${version} than the rest: ${idsOf(differing)}. Give all the same, or add --force.`,
    )
}

/**
 * A replica whose release lacks the level would go on by the old rules, and so count as faulty. One that is down
 * may be such a replica, so not even `force` passes over more than a group tolerates.
 */
function checkSettings(
  { connection }: OpenConnection,
  statuses: readonly ReplicaStatus[],
  { level, tuning }: Settings,
  force: boolean,
): void {
  const committees = connection.committees()
  const fault = faultOfTuning(tuning, Math.max(...committees.map(({ size }) => size)))
  if (fault) throw new ByzgroveError('invalid-change', fault)
  const lacking = statuses.filter(({ report }) => report && report.highestProtocol < level)
  const isInForce = committees.some((committee) =>
    committee
      .poll((key) => statuses.find((status) => status.key === key)?.report?.protocol)
      .reaches('weakQuorum', (protocol) => protocol >= level),
  )
  if (isInForce) return
  if (lacking.length > 0) {
    const releases = lacking.map(({ id, report }) => `${id} (${report!.release})`).join(', ')
    refuse(
      `These replicas lack protocol level ${level}: ${releases}. Give them Byzgrove ${rulesAt(level).release} or later.`,
    )
  }
  const down = statuses.filter(({ report }) => !report)
  if (down.length === 0) return
  const isTolerated = committees.every(
    ({ group, membership }) => down.filter((status) => status.group === group).length <= membership.f,
  )
  if (isTolerated && force) return
  const remedy = isTolerated ? 'Start them, or add --force' : 'Start them'
  refuse(`These replicas are down, so they may lack protocol level ${level}: ${idsOf(down)}. ${remedy}.`)
}

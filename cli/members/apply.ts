import { setTimeout as sleep } from 'node:timers/promises'
import { ByzgroveError } from '../../base/index.js'
import { groupsFor, submitChange } from '../../client/index.js'
import { thresholdsOf } from '../../crypto/index.js'
import { inspectCluster, type OpenConnection } from '../../runtime/index.js'
import { REACH_TIMEOUT_MS } from '../target.js'
import type { Proposal } from './proposal.js'

const TIMEOUT_MS = 60_000
const RETRY_MS = 250

/** Puts a change through the log of every group it concerns. Doing so again is harmless. A change of
 * members gives the position from which it holds. */
export async function applyProposal(
  open: OpenConnection,
  proposal: Proposal,
  force = false,
): Promise<number> {
  const { connection, cluster } = open
  if (proposal.cluster !== cluster.name || proposal.incarnation !== cluster.incarnation) {
    throw new ByzgroveError(
      'invalid-change',
      `The proposal is for ${proposal.cluster} (${proposal.incarnation}), and not for this cluster.`,
    )
  }
  const groups = groupsFor(connection, proposal)
  const unknown = groups.find((group) => !connection.layout.tree.names.includes(group))
  if (unknown !== undefined) throw new ByzgroveError('invalid-change', `There is no group ${unknown}.`)
  if (!force) await checkSafe(open, proposal)
  const deadlineMs = performance.now() + TIMEOUT_MS
  const submit = (group: string): Promise<unknown> =>
    new Promise((resolve, reject) =>
      submitChange(connection, group, proposal, TIMEOUT_MS, { resolve, reject }),
    ).catch(async (error: ByzgroveError) => {
      if (error.code !== 'change-in-progress' || performance.now() > deadlineMs) {
        throw new ByzgroveError(error.code, `${group}: ${error.message}`)
      }
      await sleep(RETRY_MS)
      return submit(group)
    })
  return Number((await Promise.all(groups.map(submit)))[0])
}

/** The log takes any change that is signed, even one after which too few replicas are left to run it. */
async function checkSafe(open: OpenConnection, { change }: Proposal): Promise<void> {
  if (change.kind === 'access') return
  const statuses = await inspectCluster(open, REACH_TIMEOUT_MS)
  const refuse = (problem: string): never => {
    throw new ByzgroveError('unsafe-change', `${problem}, or add --force.`)
  }
  if (change.kind === 'upgrade') {
    const lacking = statuses
      .filter(({ report }) => !report?.versions.includes(change.version))
      .map(({ id }) => id)
    if (lacking.length > 0)
      refuse(
        `These replicas are down or lack version ${change.version}: ${lacking.join(', ')}. List it under \`app\` and restart them`,
      )
    return
  }
  const staying = statuses.filter(({ key }) => change.replicas.some((each) => each.key === key))
  const unfit = staying.filter(({ report }) => report?.phase !== 'serving').map(({ id }) => id)
  const { quorum } = thresholdsOf(change.replicas.length, change.f)
  if (unfit.length > 0 && staying.length - unfit.length < quorum) {
    refuse(
      `${change.group} would be short of a quorum, since ${unfit.join(', ')} is not serving. Wait for that`,
    )
  }
}

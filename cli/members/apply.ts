import { setTimeout as sleep } from 'node:timers/promises'
import { ByzgroveError } from '../../base/index.js'
import {
  type Administration,
  applyAt,
  changeSettings,
  groupsFor,
  readGroupInfo,
  upgradeApplication,
} from '../../client/index.js'
import type { ClusterFile, ReplicaDescription } from '../../config/index.js'
import { plural, printable } from '../../config/problems.js'
import { withGroupInfos } from '../../runtime/group-info.js'
import type { OpenConnection } from '../../runtime/index.js'
import { faultOfSigners, isRuling, type MigrationReport, upgradeIn } from '../../wire/index.js'
import { formatJson } from '../json.js'
import { tell } from '../output.js'
import { afterChange } from './edits.js'
import type { Proposal } from './proposal.js'
import { applyRuling } from './rulings.js'
import { checkSafe } from './safety.js'

const TIMEOUT_MS = 60_000
const PROGRESS_MS = 2000

export interface Applied {
  /** The cluster file as it then stands, unless the change leaves it alone. */
  readonly file?: ClusterFile
  /** What a dry run found. */
  readonly reports?: readonly MigrationReport[]
}

/**
 * Puts a change through the log of every group it concerns. Doing so again is harmless. `local` tells more of
 * newcomers on this machine.
 */
export async function applyProposal(
  open: OpenConnection,
  file: ClusterFile,
  proposal: Proposal,
  { force = false, local }: { readonly force?: boolean; readonly local: readonly ReplicaDescription[] },
): Promise<Applied> {
  const { connection, cluster } = open
  const { change } = proposal
  if (proposal.cluster !== cluster.name || proposal.incarnation !== cluster.incarnation) {
    throw new ByzgroveError(
      'invalid-change',
      `The proposal is for ${proposal.cluster} (${proposal.incarnation}), and not for this cluster.`,
    )
  }
  const groups = groupsFor(connection, proposal)
  const unknown = groups.find((group) => !connection.layout.tree.names.includes(group))
  if (unknown !== undefined) throw new ByzgroveError('invalid-change', `There is no group ${unknown}.`)
  if (isRuling(change)) return applyRuling(open, { ...proposal, change }, force).then(() => ({}))
  await checkSafe(open, change, force)
  const host: Administration = { connection, sleep, timeoutMs: TIMEOUT_MS, onProgress: progressTeller() }
  if (change.kind === 'settings') {
    await checkSigned(open, proposal)
    return { file: withGroupInfos(file, await changeSettings(host, proposal, change.settings.serial)) }
  }
  if (upgradeIn(change)) return { reports: await upgradeApplication(host, proposal).catch(explainUpgrade) }
  const apply = (group: string): Promise<unknown> =>
    applyAt(host, group, proposal).catch(({ code, message }: ByzgroveError) => {
      throw new ByzgroveError(code, `${group}: ${message}`)
    })
  const [since] = await Promise.all(groups.map(apply))
  if (change.kind === 'clock') return {}
  // Worked out here and not asked for, since the group may need its newcomer before it answers again.
  return { file: afterChange(file, change, Number(since), local) }
}

/** At level 1 the replicas cannot say why they refuse a raise. */
async function checkSigned({ connection }: OpenConnection, { signatures }: Proposal): Promise<void> {
  const { administrators, threshold } = (await readGroupInfo(connection, connection.layout.tree.root)).access
  const signers = administrators.filter((administrator) =>
    signatures.some(({ key }) => key === administrator),
  )
  const fault = faultOfSigners(signers.length, threshold)
  if (fault) throw new ByzgroveError('not-authorized', fault)
}

function progressTeller(): Administration['onProgress'] {
  let toldAtMs = performance.now()
  return (rows) => {
    if (performance.now() - toldAtMs < PROGRESS_MS) return
    toldAtMs = performance.now()
    const counts = [...rows].map(([partition, count]) => `${plural(count, 'row')} in ${partition}`)
    tell(printable(`Migrating: ${counts.join(', ')} so far. Ctrl-C does not stop it.`))
  }
}

function explainUpgrade(error: ByzgroveError): never {
  const { code, failures } = error
  if (!failures) throw error
  const causes = failures.map(
    ({ partition, message, detail }) =>
      `At ${partition}: ${message.replace(/\.?$/, '.')}${detail === undefined ? '' : ` ${formatJson(detail)}`}`,
  )
  throw new ByzgroveError(
    code,
    `${causes.join(' ')} Nothing has changed, and the old version goes on serving.`,
  )
}

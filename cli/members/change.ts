/** What every `members` command that changes something does: it works out the change, signs it, and proposes or applies it. */
import { existsSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import {
  type ClusterFile,
  formatClusterFile,
  type ReplicaDescription,
  toCluster,
} from '../../config/index.js'
import { plural, printable } from '../../config/problems.js'
import { formatData } from '../../runtime/data.js'
import { latestSettings, readGroupInfos, withGroupInfos } from '../../runtime/group-info.js'
import { loadReleases, type OpenConnection } from '../../runtime/index.js'
import { replaceFile } from '../../storage/files.js'
import type { Attempts, GroupInfo, Settings } from '../../wire/index.js'
import { complain, print, shellWord, tell, UsageError } from '../output.js'
import { type Target, targetOf, type TargetOptions, withConnection } from '../target.js'
import { applyProposal } from './apply.js'
import { type Edit, groupWith } from './edits.js'
import { describeProposal, type Proposal, signProposal, writeProposal } from './proposal.js'

export interface ChangeOptions extends TargetOptions {
  readonly propose?: string
  readonly force?: boolean
  readonly save?: string
}

/** What the first group asked says, beyond what a cluster file holds. */
interface InForce {
  readonly version: number
  readonly attempts: Attempts | undefined
  readonly settings: Settings
  readonly clockSerial: number
}

export const INFO_TIMEOUT_MS = 15_000

/** `scope` names the groups that must be up for the change, if not all. */
export async function change(
  options: ChangeOptions,
  scope: ((open: OpenConnection) => string | undefined) | undefined,
  edit: (file: ClusterFile, target: Target, inForce: InForce) => Edit | Promise<Edit>,
  local: ReplicaDescription[] = [],
): Promise<void> {
  await withEdit(options, local, async (open, target) => {
    const only = scope?.(open)
    const { names } = open.connection.layout.tree
    const infos = await readGroupInfos(open.connection, only === undefined ? names : [only], INFO_TIMEOUT_MS)
    const file = withGroupInfos(target.file, infos)
    const [{ version, more }] = [...infos.values()] as [GroupInfo]
    const settings = latestSettings(infos, file.tuning)
    const clockSerial = Math.max(...[...infos.values()].map((info) => info.more?.clockSerial ?? 0))
    return {
      file,
      ...(await edit(file, target, { version, attempts: more?.attempts, settings, clockSerial })),
    }
  })
}

/** A group that is stuck cannot say who its administrators are, so the cluster file must. */
export const rule = (options: ChangeOptions, edit: (open: OpenConnection) => Promise<Edit>): Promise<void> =>
  withEdit(options, [], async (open, { file }) => ({ file, ...(await edit(open)) }))

/** Signs a change, and applies or proposes it. */
async function withEdit(
  options: ChangeOptions,
  local: ReplicaDescription[],
  edit: (open: OpenConnection, target: Target) => Promise<Edit & { readonly file: ClusterFile }>,
): Promise<void> {
  const target = targetOf(options)
  if (options.propose !== undefined && existsSync(options.propose)) {
    throw new ByzgroveError(
      'file-exists',
      `${options.propose} exists, and may hold signatures. Name another file.`,
    )
  }
  await withConnection(target, async (open) => {
    const { file, change, warnings } = await edit(open, target)
    for (const warning of warnings) complain('warning', warning)
    const unsigned = { cluster: file.name, incarnation: file.incarnation, change, signatures: [] }
    const { keyring } = open.connection
    const proposal = file.administrators?.keys.includes(keyring.publicKey)
      ? signProposal(unsigned, keyring)
      : unsigned
    if (options.propose === undefined) {
      const needed = file.administrators?.threshold ?? 0
      if (needed > 1)
        throw new UsageError(`A change needs ${needed} signatures. Add --propose FILE to gather them.`)
      return finish(open, target, proposal, options, local)
    }
    writeProposal(options.propose, proposal)
    for (const line of describeProposal(proposal)) print(printable(line))
    tell(
      `Next: \`byzgrove members sign\` by other administrators, then \`byzgrove members apply ${shellWord(options.propose)}\`.`,
    )
  })
}

export async function finish(
  open: OpenConnection,
  target: Target,
  proposal: Proposal,
  options: ChangeOptions,
  local: ReplicaDescription[],
): Promise<void> {
  const { folder } = target
  const { file, reports = [] } = await applyProposal(open, target.file, proposal, {
    force: options.force,
    local,
  })
  for (const line of describeProposal(proposal)) print(printable(line))
  for (const { partition, written, deleted } of reports)
    print(`  ${partition} would write ${plural(written, 'row')} and delete ${deleted}.`)
  if (options.save !== undefined)
    replaceFile(
      options.save,
      formatClusterFile(file ?? target.file, { relativeTo: dirname(resolve(options.save)) }),
    )
  if (!file) return
  if (!folder) return tell('Applied. `byzgrove members export` prints the cluster file as it now stands.')
  folder.write(file)
  const [release] = local.length > 0 ? await loadReleases(file) : []
  for (const { id } of local) {
    const cluster = toCluster(file)
    await formatData(
      { cluster, group: groupWith(cluster, id).name, id, application: release!.application.name },
      folder.dataOf(id),
    )
    tell(`Start it with \`byzgrove replica --dir ${shellWord(folder.path)} --id ${id}\`.`)
  }
}

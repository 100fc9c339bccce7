import { ByzgroveError } from '../../base/index.js'
import { readClusterFile, toCluster } from '../../config/index.js'
import { auditFolder } from '../../runtime/audit.js'
import { loadReleasesToReplay } from '../../runtime/releases.js'
import { complain, print } from '../output.js'

export async function audit(
  path: string,
  options: { readonly cluster: string; readonly allowGaps?: boolean },
): Promise<void> {
  const { file } = readClusterFile(options.cluster)
  const releases = await loadReleasesToReplay(file, path)
  const { group, batches, commands, checkpoints, epochs, lastPosition, gaps } = await auditFolder(
    path,
    toCluster(file),
    releases,
  )
  for (const { from, to } of gaps) {
    const gap = `The batches from position ${from} to ${to} are not in the archive, though a certified state follows them.`
    if (!options.allowGaps) throw new ByzgroveError('bad-archive', `${gap} To accept that, add --allow-gaps.`)
    complain('warning', gap)
  }
  print(
    `${group} checks out up to position ${lastPosition}. Batches: ${batches}, commands: ${commands}, state roots: ${checkpoints}, epochs: ${epochs}.`,
  )
}

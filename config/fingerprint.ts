import { toHex } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import { type Cluster, DEFAULT_TUNING, type Tuning } from './cluster.js'

/** A longer description of the tree is replaced by its digest, which keeps a greeting small. */
const MAX_TREE_CHARACTERS = 200

/**
 * What peers must agree on, field by field, so that a mismatch can be named. Replicas, f, clients
 * and administrators are left out, because they change through the log while the cluster runs.
 */
export function fingerprintOf(cluster: Cluster): Record<string, string> {
  const { name, incarnation, partitioning } = cluster
  const shape = shapeUnder(undefined, cluster)
  const tree = shape.length > MAX_TREE_CHARACTERS ? `sha256:${toHex(digestOf(Buffer.from(shape)))}` : shape
  const fingerprint: Record<string, string> = { name, incarnation, partitioning, tree }
  for (const setting of Object.keys(DEFAULT_TUNING) as (keyof Tuning)[]) {
    fingerprint[`tuning.${setting}`] = String(cluster.tuning[setting])
  }
  return fingerprint
}

/** The order of siblings is kept, since it fixes the order in which their results are joined. */
function shapeUnder(parent: string | undefined, cluster: Cluster): string {
  const groups = cluster.groups.filter((group) => group.parent === parent)
  const shapes = groups.map(({ name, auxiliary, from }) => {
    const role = auxiliary ? ' auxiliary' : from === undefined ? '' : ` from ${JSON.stringify(from)}`
    const children = shapeUnder(name, cluster)
    return `${name}${role}${children && ` (${children})`}`
  })
  return shapes.join(', ')
}

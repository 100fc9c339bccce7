import { toHex } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import type { Cluster, Tuning } from './cluster.js'
import { BASE_TUNING_NAMES, type BaseTuningName } from './tuning.js'

/** A longer description of the tree is replaced by its digest, which keeps a greeting small. */
const MAX_TREE_CHARACTERS = 200

/**
 * What peers must agree on for the life of the cluster, field by field, so that a mismatch can be named.
 * Replicas, f, clients and administrators are left out, because they change through the log while it runs.
 */
export function fingerprintOf(cluster: Cluster): Record<string, string> {
  const { name, incarnation, partitioning } = cluster
  const shape = shapeUnder(undefined, cluster)
  const tree = shape.length > MAX_TREE_CHARACTERS ? `sha256:${toHex(digestOf(Buffer.from(shape)))}` : shape
  return { name, incarnation, partitioning, tree }
}

/** What they must also agree on while tuning comes from their files, as it does at protocol level 1. */
export const tuningFingerprintOf = (tuning: Tuning): Record<string, string> =>
  Object.fromEntries(BASE_TUNING_NAMES.map((name) => [`tuning.${name}`, String(tuning[name])]))

/** The part of that which shapes stored data. */
export function storedTuningOf(tuning: Tuning): Record<string, string> {
  const fingerprint = tuningFingerprintOf(tuning)
  delete fingerprint['tuning.viewTimeoutMs']
  return fingerprint
}

/** The reverse of {@link storedTuningOf}. What `stored` does not give is taken from `others`. */
export function tuningIn(stored: Readonly<Record<string, string>>, others: Tuning): Tuning {
  const given = BASE_TUNING_NAMES.map((name) => [name, Number(stored[`tuning.${name}`]) || others[name]])
  return { ...others, ...(Object.fromEntries(given) as Record<BaseTuningName, number>) }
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

import { Committee } from '../../crypto/index.js'

/** A committee of these keys. */
export function committeeOf(keys, f, { cluster = 'c', incarnation = 'i', group = 'g', epoch = 0 } = {}) {
  const replicas = keys.map((key, place) => ({ id: `r${place}`, key, address: '', zone: undefined }))
  return new Committee({ cluster, incarnation, group }, { epoch, f, replicas, since: 0 })
}

/** Names the warehouses so that they are dealt out to the partitions in turn, on any tree. */
import { ByzgroveError } from '../../base/index.js'
import { type Cluster, partitionsOf } from '../../config/index.js'
import { encodeKey } from '../../partitions/index.js'
import { Layout } from '../../wire/index.js'
import { anchorsOf } from '../workloads/keyspace.js'
import type { WarehouseId } from './schema.js'

/** Under range partitioning, a partition's warehouses lie this close together. */
const STEP = 2 ** -10

export function warehouseIds(cluster: Cluster, count: number): WarehouseId[] {
  const { partitioner } = new Layout(cluster)
  const partitions = partitionsOf(cluster)
  const anchors = anchorsOf(cluster)
  const lastHashed = partitions.map(() => 0)
  return Array.from({ length: count }, (_, place) => {
    const [turn, round] = [place % partitions.length, Math.floor(place / partitions.length)]
    const { name } = partitions[turn]!
    const isOwned = (id: WarehouseId): boolean => partitioner.ownerOfKey(encodeKey(id)) === name
    if (cluster.partitioning === 'hash') {
      while (!isOwned(++lastHashed[turn]!));
      return lastHashed[turn]!
    }
    const anchor = anchors[turn]!
    const id = typeof anchor === 'number' ? anchor + round * STEP : `${anchor} ${round}`
    if (isOwned(id)) return id
    throw new ByzgroveError('bad-option', `The range of ${name} is too narrow for its warehouses.`)
  })
}

/** The part of a campaign that uses the data model: discovered keys, indexes, timers, snapshots and idempotency keys. */
export { areIndexesBuilt, checkIndexes } from './check-indexes.js'
export { shelvesAt } from './commands.js'
export { ShelfWorkload } from './workload.js'

/** The part of a campaign that uses the data model: discovered keys, indexes, timers, snapshots and idempotency keys. */
export { shelvesAt } from './commands.js'
export { areIndexesBuilt, areTimersOver, checkIndexes } from './own-rows.js'
export { ShelfWorkload } from './workload.js'
export { slowSomeWorkers } from './slow-workers.js'

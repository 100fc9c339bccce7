/** Worker threads and processes for the scheduler, and the bundles of user code that they load. */
export type { Bundle } from './bundle.js'
export { guardNodeModules } from './node-guards.js'
export { withStandby } from './standby.js'
export { createWorkerPool } from './process-pool.js'
export type { WorkerPoolOptions } from './thread-pool.js'
export type { Partitioning } from './worker-data.js'

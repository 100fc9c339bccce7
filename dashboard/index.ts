/**
 * A read-only page that shows a running cluster. `sampler` turns the replicas' reports into a snapshot,
 * `page` renders that on the server, and the browser only swaps in what has changed.
 */
export { Sampler } from './sampler.js'
export { serveDashboard } from './server.js'
export { HISTORY_MS, type Snapshot } from './snapshot.js'
export { watchCluster } from './watch.js'

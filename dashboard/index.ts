/**
 * A read-only page that shows a running cluster. `sampler` turns the replicas' reports into a snapshot,
 * `page` renders that on the server, and the browser only swaps in what has changed.
 */
export * from './sampler.js'
export * from './server.js'
export * from './snapshot.js'
export * from './watch.js'

/** What replicas and clients share: messages, log entries, and their picture of the cluster. */
export * from './entries.js'
export * from './layout.js'
export * from './membership.js'
export * from './messages.js'
export * from './patience.js'
export * from './primary-guess.js'
export * from './report.js'

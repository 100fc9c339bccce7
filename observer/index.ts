/**
 * Following a group without voting in it. A group's state is a function of its log, so an observer and
 * an auditor both run the replica's own state machine over certified batches.
 */
export * from './archive.js'
export * from './audit.js'
export * from './copy-state.js'
export * from './observer.js'

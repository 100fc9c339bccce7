/**
 * Following a group without voting in it. A group's state is a function of its log, so an observer and
 * an auditor both run the replica's own state machine over certified batches.
 */
export { Archive } from './archive.js'
export { Audit, type AuditReport } from './audit.js'
export { copyState } from './copy-state.js'
export { Observer } from './observer.js'

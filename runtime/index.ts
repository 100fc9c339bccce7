/**
 * Replicas and clients on real disks, sockets, timers and threads. `local/` runs a whole cluster on one
 * machine. Commands that must start fast import single files from here.
 */
export { currentEnvironment, enterEnvironment } from './environment/index.js'
export * from './inspect.js'
export * from './load-application.js'
export * from './local/edits.js'
export * from './local/folder.js'
export * from './local/free-ports.js'
export * from './local/local-cluster.js'
export * from './local/prepare.js'
export * from './local/temporary-cluster.js'
export * from './open-connection.js'
export * from './releases.js'
export type { Work } from './work-meter.js'

/**
 * A linearizability checker for any sequential model: record a `History`, then ask whether one order
 * of its operations, consistent with real time, explains every result.
 */
export * from './check.js'
export * from './history.js'
export * from './model.js'

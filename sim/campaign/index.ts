/** Fault campaigns: many seeded runs, each checked for everything that Byzgrove promises. */
export { addCounters } from '../counters.js'
export * from './coverage.js'
export * from './run.js'

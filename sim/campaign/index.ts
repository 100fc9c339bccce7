/** Fault campaigns: many seeded runs, each checked for everything that Byzgrove promises. */
export { addCounters } from '../counters.js'
export { COVERAGE, pathsNotReached } from './coverage.js'
export { runSeed } from './run.js'

/** Fault campaigns: many seeded runs, each checked for everything that Byzgrove promises. */
export { addCounters } from '../counters.js'
export { FULL_CAMPAIGN_RUNS, pathsNotReached, RARE_PATHS } from './coverage.js'
export { runSeed } from './run.js'

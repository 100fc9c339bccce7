/** Benchmarks: workloads on real or simulated clusters, the suites of targets, and their reports. */
export { isClean, type Result } from './measure.js'
export { resultTables, type Table, troubleOf } from './output/tables.js'
export { type Run, runAll } from './runs.js'
export { type Settings, settingsOf } from './settings.js'
export { isModule } from './workloads/index.js'

/** Benchmarks: workloads on real or simulated clusters, the suites of targets, and their reports. */
export { findBuild } from './against/build.js'
export {
  type Against,
  compareAll,
  type Comparison,
  DEFAULT_PAIRS,
  runsIn,
  WARM_UP_SECONDS,
} from './against/compare.js'
export type { Result } from './measure.js'
export { type Chart, resultCharts } from './output/charts.js'
export { comparisonCharts, comparisonTables } from './output/comparisons.js'
export { checkDestinations, type Destinations, writeFiles } from './output/files.js'
export { resultTables, troubleOf } from './output/tables.js'
export { type Run, runAll } from './runs.js'
export { type Settings, settingsOf } from './settings.js'
export { type Finding, findingsTable } from './suites/findings.js'
export { casesOf, runSuite, type SuiteName } from './suites/index.js'
export { isModule } from './workloads/index.js'

/** For tests: a whole cluster on simulated time, and a linearizability checker. */
import { guardNodeModules } from './runtime/workers/node-guards.js'

guardNodeModules()

export type { SimulatedFailure } from './sim/failures.js'
export { loadApplication } from './sim/load.js'
export * from './sim/linearizability/index.js'
export {
  simulate,
  type SimulatedClientOptions,
  type SimulatedUpgradeOptions,
  type SimulateOptions,
  type Simulation,
} from './sim/simulate.js'
export type { MigrationReport } from './wire/upgrades.js'

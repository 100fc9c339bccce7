import type { Costs } from './costs.js'
import type { SimulatedNetwork } from './network.js'
import type { Random } from './random.js'
import type { Timeline } from './timeline.js'

/** What every simulated process shares. */
export interface Surroundings {
  /** What clocks show when the timeline starts. */
  readonly epochMs: number
  readonly timeline: Timeline
  readonly random: Random
  readonly network: SimulatedNetwork
  readonly costs: Costs
}

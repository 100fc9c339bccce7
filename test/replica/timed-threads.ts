import { SimulatedWorkers } from '../../sim/world/simulated-workers.js'
import type { World } from '../../sim/world/index.js'
import { Layout } from '../../wire/index.js'

/** For `prepare`: each replica gets one thread, on which every body takes this much simulated time. */
export const withBodiesOf = (costMs: (host: { id: string; group: string }) => number) => (world: World) => {
  for (const host of world.hosts) {
    host['createWorkers'] = () => {
      let freeAtMs = 0
      const pool = new SimulatedWorkers({
        count: 1,
        applications: new Map(host.applications.map((application) => [application.version, application])),
        partitioner: new Layout(host.cluster).partitioner,
        deathRate: 0,
        random: () => 0.9,
        // A body is one message to the thread and one back. A scan takes a third, for its page.
        schedule(action) {
          freeAtMs = Math.max(freeAtMs, world.timeline.nowMs) + costMs(host) / 2
          host.later(freeAtMs - world.timeline.nowMs, action)
        },
      })
      return Object.assign(pool, {
        guessCostMs: () => (costMs(host) > 0 ? 100 : 0),
        later: (action, delayMs) => host.later(delayMs + 0.01, action),
      })
    }
  }
}

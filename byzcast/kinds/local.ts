import type { Ending } from './endings.js'
import type { Kind } from './kind.js'
import { multicast } from './multicast.js'

/**
 * One destination, whichever decorator it has. Most depend on no unsettled command, and run at once. The
 * others are settled as a multicast to one partition would be.
 */
export const local = (ending: Ending): Kind => ({
  ...multicast(ending),
  spansPartitions: false,

  runAtOnce(executor, command) {
    const job = executor.run(command, command.claims)
    return { job, get: () => ending.fromOutcome(executor.answering(command), job.value) }
  },

  claimsHere: (_executor, { claims }) => claims,

  partOf: () => undefined,
})

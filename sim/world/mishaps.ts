/**
 * Lets simulated application code do what real code cannot be allowed to in the simulator's own process: hang in the
 * engine, exhaust memory, end the process, or behave differently on some hosts. The host sees to the consequences
 * once the code has returned, and discards its outcome.
 */
import type { StuckCause } from '../../partitions/index.js'

let hostId: string | undefined
let mishap: StuckCause | undefined

/** The id of the replica that is running the calling code. A client has none. */
export const runningHost = (): string | undefined => hostId

export function suffer(cause: StuckCause): void {
  if (hostId !== undefined) mishap ??= cause
}

export function beginRunsOn(id: string | undefined): void {
  hostId = id
}

/** What has befallen the code that has run since this was last asked. */
export function takeMishap(): StuckCause | undefined {
  const taken = mishap
  mishap = undefined
  return taken
}

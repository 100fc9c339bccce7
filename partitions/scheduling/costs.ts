/** How long each command takes here. It decides only where a body runs, never what it does. */
import type { Invocation } from '../execution/invocation.js'

/** Below this, handing a body to a thread costs the main thread about as much as running it. */
export const CHEAP_MS = 0.1
/** The longest that bodies should keep the main thread from its other work. */
export const TURN_MS = 10

const WINDOW_RUNS = 16
/** A run this long is believed at once. A shorter spike may be garbage collection or another process. */
const STALL_MS = 100
/** Until the engine has compiled it, even a trivial body takes up to this long, for about this many runs. */
const COLD_MS = 1.5
const COLD_RUNS = 64

interface Average {
  runs: number
  costMs: number
}

export class Costs {
  private readonly versions = new Map<number, Map<string, Average>>()

  /** `undefined` until the command has run. */
  estimateMs({ version, name }: Invocation): number | undefined {
    const average = this.versions.get(version)?.get(name)
    return average && average.runs < COLD_RUNS && average.costMs < COLD_MS ? 0 : average?.costMs
  }

  record({ version, name }: Invocation, elapsedMs: number): void {
    let averages = this.versions.get(version)
    if (!averages) this.versions.set(version, (averages = new Map<string, Average>()))
    const average = averages.get(name)
    if (!average) return void averages.set(name, { runs: 1, costMs: elapsedMs })
    if (elapsedMs >= STALL_MS && elapsedMs > average.costMs) return void (average.costMs = elapsedMs)
    const sampleMs = Math.min(elapsedMs, 4 * (average.costMs + CHEAP_MS))
    // Later runs weigh more, so that the cold ones are soon forgotten.
    const weight = Math.max(1 / WINDOW_RUNS, 2 / (++average.runs + 1))
    average.costMs += weight * (sampleMs - average.costMs)
  }
}

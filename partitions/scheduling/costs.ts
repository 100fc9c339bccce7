/** How long each command takes here. It decides only where a body runs, never what it does. */
import type { Invocation } from '../execution/invocation.js'

/** Below this, handing a body to a thread costs the main thread about as much as running it. */
export const CHEAP_MS = 0.1
/** The longest that bodies should keep the main thread from its other work. */
export const TURN_MS = 10

const WINDOW_RUNS = 16
/**
 * On a busy host, another process or garbage collection can stretch any run, and a thread started for nothing costs
 * as much as thousands of cheap commands. So a slow run counts only if it comes again: a spike within the window,
 * and a stall within {@link STALL_RUNS}, when it becomes the estimate. A long stall does so at once.
 */
const STALL_MS = 100
const STALL_RUNS = 256
const LONG_STALL_MS = 500
/** Until the engine has compiled it, even a trivial body takes up to this long, for about this many runs. */
const COLD_MS = 1.5
const COLD_RUNS = 64

interface Average {
  runs: number
  costMs: number
  /** The runs on which these last happened. */
  spike: number
  stall: number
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
    if (!average) {
      return void averages.set(name, { runs: 1, costMs: elapsedMs, spike: -Infinity, stall: -Infinity })
    }
    average.runs++
    if (elapsedMs >= STALL_MS && elapsedMs > average.costMs) {
      if (recurs(average, 'stall', STALL_RUNS) || elapsedMs >= LONG_STALL_MS) average.costMs = elapsedMs
      return
    }
    const ceilingMs = 4 * (average.costMs + CHEAP_MS)
    if (elapsedMs > ceilingMs && !recurs(average, 'spike', WINDOW_RUNS)) return
    // Later runs weigh more, so that the cold ones are soon forgotten.
    const weight = Math.max(1 / WINDOW_RUNS, 2 / (average.runs + 1))
    average.costMs += weight * (Math.min(elapsedMs, ceilingMs) - average.costMs)
  }
}

/** Notes that the event happened on this run, and says whether it also did in the last `runs`. */
function recurs(average: Average, event: 'spike' | 'stall', runs: number): boolean {
  const last = average[event]
  average[event] = average.runs
  return average.runs - last <= runs
}

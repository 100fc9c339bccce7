/**
 * A group that waits for a stuck one fills up, and then turns follow-ups away. Their home offers them again four times
 * a second for as long as that lasts, so something is always due there. This tells when to leap over those retries.
 * Whatever else is due in that home is hidden behind them, and so may run late.
 */
import type { World } from './world/index.js'

/** The agenda's wait before it offers a follow-up again. */
const RETRY_MS = 250
/** So many short waits in a row, each with no command ordered anywhere, are taken for retries. */
const FUTILE_AFTER = 64
/** A leap over retries is at most this share of the time for which they have gone on. */
const LEAP_SHARE = 1 / 8

/** The commands that running replicas have ordered, and those that they hold unsettled, summed over all. */
export function countCommands({ hosts }: World): { ordered: number; unsettled: number } {
  let [ordered, unsettled] = [0, 0]
  for (const { replica } of hosts) {
    ordered += replica?.context.counters.commands ?? 0
    unsettled += replica?.applier.current?.sizes.unsettled ?? 0
  }
  return { ordered, unsettled }
}

export class FutileRetries {
  /** By replica: how many such waits it has had, and since when by the timeline's `elapsedMs`. */
  private readonly streaks = new Map<string, { count: number; readonly sinceMs: number }>()
  private ordered = 0
  private isStuck = false
  private wasInVain = false

  constructor(private readonly world: World) {}

  clear(): void {
    this.streaks.clear()
  }

  /** Call each time the world is found quiet. A command that is unsettled then is stuck. */
  onQuiet(): void {
    const { ordered, unsettled } = countCommands(this.world)
    this.isStuck = unsettled > 0
    this.wasInVain = ordered === this.ordered
    this.ordered = ordered
  }

  /** How long a replica may be left alone, when its machine wants a batch in `dueInMs`. */
  stretch(replica: string, dueInMs: number): number {
    const { elapsedMs } = this.world.timeline
    if (!this.isStuck || dueInMs > RETRY_MS) {
      this.streaks.delete(replica)
      return dueInMs
    }
    const streak = this.streaks.get(replica) ?? { count: 0, sinceMs: elapsedMs }
    this.streaks.set(replica, streak)
    if (this.wasInVain) streak.count++
    return streak.count < FUTILE_AFTER
      ? dueInMs
      : Math.max(dueInMs, (elapsedMs - streak.sinceMs) * LEAP_SHARE)
  }
}

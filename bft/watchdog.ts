/**
 * A backup's watch on the primary. It forwards entries before it times them, so that a client cannot
 * frame a correct primary by sending to backups alone, and it times only as many as the primary must
 * have room for.
 */
import type { Core } from './core.js'
import { FORWARD_LIMIT, HEARTBEAT_TICKS, UNHEARD_TIMEOUT_TICKS } from './limits.js'
import type { PooledEntry } from './pool.js'
import type { Views } from './views.js'

/** A primary is replaced once entries have been late, on balance, for this many timeouts. */
const LATENESS_TIMEOUTS = 4
/** What a tick with nothing late takes off the balance. */
const FORGIVEN_PER_TICK = 1 / 8

export class Watchdog {
  /** Each forwarded entry, and the ticks for which the primary could have ordered it. */
  private readonly timed = new Map<PooledEntry, number>()
  private lateTicks = 0

  constructor(
    private readonly core: Core,
    private readonly views: Views,
  ) {}

  reset(): void {
    this.timed.clear()
    this.lateTicks = 0
  }

  tick(): void {
    const { core } = this
    if (!core.active || core.primary === core.place) return
    if (core.statuses.get(core.primary)?.recoveringTo !== undefined) this.views.suspect()
    if (core.pool.size === 0 && this.timed.size === 0 && this.lateTicks === 0) return
    const excused = core.frontier >= core.lastProposable || this.isBehind()
    const again: PooledEntry[] = []
    let bytes = 0
    let longest = 0
    for (const [entry, waited] of this.timed) {
      if (entry.wanted?.() === false) core.pool.remove(entry.id)
      if (!core.pool.holds(entry)) {
        this.timed.delete(entry)
        continue
      }
      bytes += entry.bytes.length
      if (excused) continue
      this.timed.set(entry, waited + 1)
      longest = Math.max(longest, waited + 1)
      if ((waited + 1) % HEARTBEAT_TICKS === 0) again.push(entry)
    }
    const room = { entries: FORWARD_LIMIT.entries - this.timed.size, bytes: FORWARD_LIMIT.bytes - bytes }
    const fresh = core.pool.take(room, this.timed.size === 0)
    for (const entry of fresh) this.timed.set(entry, 0)
    const entries = [...again, ...fresh].map((entry) => entry.bytes)
    if (entries.length > 0) core.host.send([core.primary], { kind: 'forward', entries })
    this.judge(longest)
  }

  private judge(longestTicks: number): void {
    const { host, view, statuses, primary } = this.core
    // Each epoch begins with the same primary, which may have been down since the last.
    const isUnheard = view === 0 && !statuses.get(primary)
    const timeoutTicks = Math.min(
      host.viewTimeoutTicks * this.views.backoff,
      isUnheard ? UNHEARD_TIMEOUT_TICKS : Infinity,
    )
    const late = longestTicks > timeoutTicks / 2
    this.lateTicks = Math.max(0, this.lateTicks + (late ? 1 : -FORGIVEN_PER_TICK))
    if (longestTicks >= timeoutTicks) return this.views.suspect()
    if (this.lateTicks < LATENESS_TIMEOUTS * timeoutTicks) return
    this.lateTicks = 0
    host.onEvent('primary-slow')
    this.views.suspect()
  }

  /** A correct peer has decided more, so the entries may be ordered already. */
  private isBehind(): boolean {
    const { core } = this
    const reached = core.statuses.highest('weakQuorum', (status) => status.decided)
    return Math.max(core.low, reached) > core.decided
  }
}

/**
 * A backup's watch on the primary. It forwards entries before it times them, so that a client cannot
 * frame a correct primary by sending to backups alone, and it times only as many as the primary must
 * have room for.
 */
import type { Core } from './core.js'
import {
  batchesToOrderIn,
  EAGER_FORWARD_BYTES,
  entriesToOrderIn,
  FORWARD_LIMIT,
  HEARTBEAT_TICKS,
  SMALL_BYTES,
  UNHEARD_TIMEOUT_TICKS,
} from './limits.js'
import type { PooledEntry } from './pool.js'
import type { Views } from './views.js'

/** A primary is replaced once entries have been late, on balance, for this many timeouts. */
const LATENESS_TIMEOUTS = 4
/** What a tick with nothing late takes off the balance. */
const FORGIVEN_PER_TICK = 1 / 8
/** What a tick adds while an entry is overtaken, since checking a full batch takes about as long as this many. */
const OVERTAKEN_PER_TICK = 4

interface Timer {
  /** For how long the primary could have ordered the entry. */
  ticks: number
  /** A correct primary has ordered it by this position. */
  readonly dueAt: number
  /** It is *overtaken* once the count of decided entries is past this. */
  readonly dueAtEntry: number
}

export class Watchdog {
  private readonly timed = new Map<PooledEntry, Timer>()
  private lateTicks = 0
  private isForwardScheduled = false

  constructor(
    private readonly core: Core,
    private readonly views: Views,
  ) {}

  reset(): void {
    this.timed.clear()
    this.lateTicks = 0
  }

  /** Only a tick frees room among the timed entries, so this forwards no more in all than ticks alone would. */
  forwardSoon(): void {
    if (this.isForwardScheduled || !this.isBackup) return
    this.isForwardScheduled = true
    this.core.host.defer(() => {
      this.isForwardScheduled = false
      // The part of a tick that is left does not count.
      if (this.isBackup) this.forward(this.startTiming(EAGER_FORWARD_BYTES, -1))
    })
  }

  tick(): void {
    const { core } = this
    if (!this.isBackup) return
    if (core.statuses.get(core.primary)?.recoveringTo !== undefined) this.views.suspect()
    if (core.pool.size === 0 && this.timed.size === 0 && this.lateTicks === 0) return
    const { frontier } = core
    // If a correct peer has decided more, the entries may be ordered already.
    const isBehind = this.reached > core.decided
    const isFull = frontier >= core.lastProposable || !core.backlog.hasRoomAt(frontier + 1, frontier)
    const again: PooledEntry[] = []
    let longest = 0
    let isOvertaken = false
    for (const [entry, timer] of this.timed) {
      core.pool.dropIfUnwanted(entry)
      if (!core.pool.holds(entry)) {
        this.timed.delete(entry)
        continue
      }
      if (isBehind) continue
      // A full log is no excuse for a primary that has filled it with other things.
      isOvertaken ||= core.decidedEntries > timer.dueAtEntry
      if (isFull && frontier < timer.dueAt) continue
      longest = Math.max(longest, ++timer.ticks)
      if (isRepeatDue(entry, timer.ticks, core.host.viewTimeoutTicks)) again.push(entry)
    }
    this.forward([...again, ...this.startTiming(FORWARD_LIMIT.bytes, 0)])
    this.judge(longest, isOvertaken)
  }

  private get isBackup(): boolean {
    return this.core.active && this.core.primary !== this.core.place
  }

  private startTiming(mostBytes: number, ticks: number): PooledEntry[] {
    const { pool, host, decidedEntries } = this.core
    let bytes = FORWARD_LIMIT.bytes
    for (const entry of this.timed.keys()) bytes -= entry.bytes.length
    const room = { entries: FORWARD_LIMIT.entries - this.timed.size, bytes: Math.min(bytes, mostBytes) }
    const fresh = pool.take(room, room.bytes === FORWARD_LIMIT.bytes)
    const dueAt = this.reached + batchesToOrderIn(host.committee.size)
    const dueAtEntry =
      decidedEntries + entriesToOrderIn(host.committee.size, host.limits, host.viewTimeoutTicks)
    for (const entry of fresh) this.timed.set(entry, { ticks, dueAt, dueAtEntry })
    return fresh
  }

  private forward(entries: readonly PooledEntry[]): void {
    const { host, primary } = this.core
    if (entries.length > 0)
      host.send([primary], { kind: 'forward', entries: entries.map(({ bytes }) => bytes) })
  }

  private judge(longestTicks: number, isOvertaken: boolean): void {
    const { host, view, statuses, primary } = this.core
    // Each epoch begins with the same primary, which may have been down since the last.
    const isUnheard = view === 0 && !statuses.get(primary)
    const timeoutTicks = Math.min(
      host.viewTimeoutTicks * this.views.backoff,
      isUnheard ? UNHEARD_TIMEOUT_TICKS : Infinity,
    )
    const byWait = longestTicks > timeoutTicks / 2 ? 1 : -FORGIVEN_PER_TICK
    this.lateTicks = Math.max(0, this.lateTicks + (isOvertaken ? OVERTAKEN_PER_TICK : byWait))
    if (longestTicks >= timeoutTicks) return this.views.suspect()
    if (this.lateTicks < LATENESS_TIMEOUTS * timeoutTicks) return
    this.lateTicks = 0
    host.onEvent('primary-slow')
    this.views.suspect()
  }

  /** The furthest that a correct member is known to have decided. */
  private get reached(): number {
    const { statuses, frontier } = this.core
    return Math.max(
      frontier,
      statuses.highest('weakQuorum', (status) => status.decided),
    )
  }
}

/**
 * A small entry goes again with each heartbeat, and well before it is late, since the primary may have taken it for an
 * earlier one with the same bytes. A large one may still be on a slow link, so its waits double.
 */
function isRepeatDue({ bytes }: PooledEntry, ticks: number, timeoutTicks: number): boolean {
  if (ticks < 1) return false
  if (bytes.length <= SMALL_BYTES) return ticks % Math.min(HEARTBEAT_TICKS, Math.ceil(timeoutTicks / 4)) === 0
  return ticks >= HEARTBEAT_TICKS && Number.isInteger(Math.log2(ticks / HEARTBEAT_TICKS))
}

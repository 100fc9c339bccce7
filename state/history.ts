/**
 * The checkpoints whose records are still on disk, and the removal of the rest.
 *
 * A merge lists the records it replaces, and they go once every earlier checkpoint has been let go.
 * A restart or a transfer has no such list, so what it orphans is found by marking and sweeping.
 */
import { type Background, type Job, Meter, RECORD_WORK } from './background.js'
import { isEmptyRoot, type LaneRoots, nextIdOf } from './lanes.js'
import type { Merged } from './live-state.js'
import { countOf, hasPieces, idAt, levelOf, type Load, referencesOf } from './node.js'
import { idOfKey, IdSet, recordKey, type RecordStore } from './records.js'

export const RETENTION_LIMITS = {
  /** Committed checkpoints that are always kept. */
  kept: 2,
  /** The most that a lease can keep. Beyond it the peer retargets. */
  held: 16,
  /** The most that a pin can keep. Beyond it the pinned view throws. */
  pinned: 1024,
  leaseTicks: 200,
  /** Further peers are served without a lease. */
  leases: 256,
} as const

const SWEEP_KEYS = 256
/**
 * A removal costs the disk about what a write does. Counting it so makes the two take turns, where a burst
 * of removals would hold up the next checkpoint's writes, and with them the log.
 */
const REMOVAL_WORK = 5 * RECORD_WORK

export interface Version {
  readonly position: number
  readonly lanes: LaneRoots
  /** What can go once this is the oldest version: listed ids, or whatever it does not hold. */
  garbage: Merged['replaced'] | 'unlisted'
  committed: boolean
  pins: number
  expired: boolean
}

export class History {
  /** Oldest first. */
  private versions: Version[] = []
  private readonly leases = new Map<string, { position: number; untilTick: number }>()
  private ticks = 0

  constructor(
    private readonly records: RecordStore,
    private readonly background: Background,
  ) {}

  get saved(): Version | undefined {
    return this.versions.findLast((version) => version.committed)
  }

  at(position: number): Version | undefined {
    return this.versions.findLast((version) => version.position === position)
  }

  add(position: number, { lanes, replaced }: Merged): void {
    // With nothing committed before it, an earlier life may have left records that no list names.
    const garbage = this.versions.length === 0 ? 'unlisted' : replaced
    this.versions.push({ position, lanes, garbage, committed: false, pins: 0, expired: false })
  }

  /** Adds a committed checkpoint that was opened or fetched. */
  adopt(position: number, lanes: LaneRoots): void {
    this.versions.push({ position, lanes, garbage: 'unlisted', committed: true, pins: 0, expired: false })
  }

  /** Before a transfer, which may reuse any record. The sweep after it finds all that is forgotten here. */
  abandon(): void {
    this.background.reset()
    this.versions.length = this.versions.findLastIndex((version) => version.committed) + 1
    for (const version of this.versions) version.garbage = []
  }

  lease(peer: string, position: number): void {
    if (!this.leases.has(peer) && this.leases.size >= RETENTION_LIMITS.leases) return
    this.leases.set(peer, { position, untilTick: this.ticks + RETENTION_LIMITS.leaseTicks })
  }

  tick(): void {
    this.ticks++
    for (const [peer, lease] of this.leases) if (lease.untilTick < this.ticks) this.leases.delete(peer)
  }

  /** Call only while both copies of the manifest name the saved version or a later one. */
  collect(): void {
    for (let oldest = this.versions[0]; oldest; oldest = this.versions[0]) {
      if (oldest.garbage === 'unlisted') this.background.add(this.sweep(oldest.lanes))
      else if (oldest.garbage.length > 0) this.background.add(this.remove(oldest.garbage))
      oldest.garbage = []
      if (this.mustKeep(oldest)) return
      oldest.expired = true
      this.versions.shift()
    }
  }

  private mustKeep(oldest: Version): boolean {
    const later = this.versions.filter((version) => version !== oldest && version.committed)
    if (oldest.pins > 0) return later.length < RETENTION_LIMITS.pinned
    if (later.length >= RETENTION_LIMITS.held) return false
    for (const lease of this.leases.values()) if (lease.position === oldest.position) return true
    // What came before a transfer is stale or damaged, and keeping it would put off the sweep.
    return later.length < RETENTION_LIMITS.kept && !later.some(({ garbage }) => garbage === 'unlisted')
  }

  private *remove(idsByLane: Merged['replaced']): Job {
    const meter = new Meter()
    for (const [lane, ids] of idsByLane.entries()) {
      // In order, so that each of the disk's pages is rewritten once.
      for (const id of Float64Array.from(ids).sort()) {
        this.records.remove(recordKey(lane, id))
        // With another list of old records waiting, each turn removes more, so that garbage cannot pile up.
        if (meter.due(this.background.length > 1 ? RECORD_WORK : REMOVAL_WORK)) yield
      }
    }
  }

  /**
   * Removals queue behind this job, so the trees stay whole while they are marked. Ids at or past a
   * lane's counter are left alone: they belong to later checkpoints, or will be overwritten by them.
   */
  private *sweep(lanes: LaneRoots): Job {
    const { disk, uncached } = this.records
    const meter = new Meter()
    for (const [lane, root] of lanes.entries()) {
      const held = new IdSet()
      if (!isEmptyRoot(root)) yield* mark(root, 0, uncached[lane]!, held, meter)
      const end = recordKey(lane, nextIdOf(root))
      for (let from = recordKey(lane, 0); from < end;) {
        const keys = disk.keys(from, end, SWEEP_KEYS)
        if (keys.length === 0) break
        for (const key of keys) if (!held.has(idOfKey(key))) this.records.remove(key)
        from = recordKey(lane, idOfKey(keys.at(-1)!) + 1)
        if (meter.due(keys.length * RECORD_WORK)) yield
      }
    }
  }
}

function* mark(holder: Buffer, at: number, load: Load, held: IdSet, meter: Meter): Job {
  held.add(idAt(holder, at))
  const node = load(holder, at)
  if (meter.due(RECORD_WORK + 2 * node.length)) yield
  const level = levelOf(node)
  for (let index = 0; index < countOf(node); index++) {
    const refersFurther = level > 1 || (level === 1 && hasPieces(node, index))
    for (const child of referencesOf(node, index)) {
      if (refersFurther) yield* mark(node, child, load, held, meter)
      else held.add(idAt(node, child))
    }
  }
}

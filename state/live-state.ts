/** The state that commands see: recent writes, over frozen ones, over the lanes' trees. */
import { assert, comesFirst, STATE_KEY_LIMIT, STATE_VALUE_LIMIT } from '../base/index.js'
import { type Job, KEY_WORK, Meter, sorted } from './background.js'
import { LANE_COUNT, laneOf, type LaneRoots } from './lanes.js'
import { LaneMerge } from './merge.js'
import { Overlay } from './overlay.js'
import { recordNumber, type RecordStore } from './records.js'
import type { Spill } from './spill.js'
import { lookup, RangeCursor } from './tree.js'
import type { WritableState } from './view.js'

/** The part of a checkpoint's work that goes to finding the lane of each key. */
const DIVIDING_SHARE = 0.1

export interface Merged {
  readonly lanes: LaneRoots
  /** By lane, the ids of the records that the checkpoint before this one was the last to hold. */
  readonly replaced: readonly (readonly number[])[]
}

export class LiveState implements WritableState {
  dirtyBytes = 0
  /** Newest first. Only the first is written to. */
  private readonly overlays: Overlay[]
  private writes = 0
  private merging: { keys: number; keysDivided: number; keysDone: number; lane?: LaneMerge } | undefined

  constructor(
    private readonly records: RecordStore,
    private lanes: LaneRoots,
    readonly spill: Spill,
  ) {
    this.overlays = [new Overlay(spill)]
  }

  get(key: string): Uint8Array | undefined {
    const { overlays } = this
    for (let i = 0; i < overlays.length; i++) {
      const value = overlays[i]!.get(key)
      if (value !== undefined) return value ?? undefined
    }
    const lane = laneOf(key)
    return lookup(this.lanes[lane]!, key, this.records.cached[lane]!)
  }

  set(key: string, value: Uint8Array | undefined): void {
    const valueBytes = value === undefined ? 0 : value.length
    assert(key.length <= STATE_KEY_LIMIT, 'a key is within its limit')
    assert(valueBytes <= STATE_VALUE_LIMIT, 'a stored value is within its limit')
    this.overlays[0]!.set(key, value ?? null)
    this.dirtyBytes += key.length + valueBytes
    this.writes++
  }

  /**
   * Each step gives the next key of the state as it then is. What a scan sees of writes made during
   * it therefore never depends on how far the background work has got.
   */
  *scan(from: string, to: string, reverse = false): Generator<readonly [string, Uint8Array], void, void> {
    let lanes = this.lanes
    let stored = new RangeCursor(lanes, this.records.cached, from, to, reverse)
    let written: string | undefined
    let writesSeen = -1
    let last: string | undefined
    for (;;) {
      const hasMerged = lanes !== this.lanes
      const isWrittenStale = writesSeen !== this.writes || (written !== undefined && written === last)
      if (last !== undefined && (hasMerged || isWrittenStale)) {
        if (reverse) to = last
        else from = `${last}\0`
      }
      if (hasMerged) stored = new RangeCursor((lanes = this.lanes), this.records.cached, from, to, reverse)
      else if (last !== undefined && stored.key === last) stored.advance()
      if (isWrittenStale) {
        written = this.nextWritten(from, to, reverse)
        writesSeen = this.writes
      }
      const { key } = stored
      if (written !== undefined && (key === undefined || !comesFirst(key, written, reverse))) {
        const value = this.get((last = written))
        if (value) yield [last, value]
      } else if (key !== undefined) yield [(last = key), stored.value()]
      else return
    }
  }

  /** Sets aside what was written, for {@link mergeOldest}. */
  freeze(): void {
    this.overlays.unshift(new Overlay(this.spill))
    this.dirtyBytes = 0
  }

  /** How much of the oldest frozen writes is merged, from 0 to 1. */
  get progress(): number {
    const { merging } = this
    if (!merging?.keys) return 0
    const keysMerged = merging.keysDone + (merging.lane?.keysDone ?? 0)
    return (DIVIDING_SHARE * merging.keysDivided + (1 - DIVIDING_SHARE) * keysMerged) / merging.keys
  }

  /** Moves the oldest frozen writes into the trees, lane by lane. Reads are unaffected throughout. */
  *mergeOldest(firstLane: number): Job<Merged> {
    const meter = new Meter()
    const values = this.overlays.at(-1)!
    const keysByLane = this.lanes.map((): string[] => [])
    const merging = (this.merging = { keys: values.size, keysDivided: 0, keysDone: 0 })
    for (const key of values.keys()) {
      keysByLane[laneOf(key)]!.push(key)
      merging.keysDivided++
      if (meter.due(2 * KEY_WORK)) yield
    }
    const replaced = this.lanes.map((): number[] => [])
    let keysDone = 0
    for (let turn = 0; turn < LANE_COUNT; turn++) {
      const lane = (firstLane + turn) % LANE_COUNT
      if (keysByLane[lane]!.length === 0) continue
      const keys = yield* sorted(keysByLane[lane]!, meter)
      const merge = new LaneMerge(this.records, lane, { keys, values }, meter)
      this.merging = { ...merging, keysDone, lane: merge }
      keysDone += keys.length
      this.lanes = this.lanes.with(lane, yield* merge.into(this.lanes[lane]!))
      replaced[lane] = merge.replaced
      for (const id of merge.replaced) this.records.cache.delete(recordNumber(lane, id))
      yield
    }
    this.overlays.pop()!.release()
    this.merging = undefined
    return { lanes: this.lanes, replaced }
  }

  private nextWritten(from: string, to: string, reverse: boolean): string | undefined {
    let next: string | undefined
    for (const overlay of this.overlays)
      next = (reverse ? overlay.last(next ?? from, to) : overlay.first(from, next ?? to)) ?? next
    return next
  }
}

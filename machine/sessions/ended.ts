/**
 * What a group remembers of sessions that have ended. An id is never given out twice, so what a session had not seen
 * when it ended will never run, whoever has kept a copy of the request.
 *
 * Every confirmed session leaves a record. When one has to be forgotten, its key's *floor* rises to its id. So of the
 * ids above a key's floor, each that is neither open nor on record was never confirmed, and ran nothing. Unconfirmed
 * sessions thus need no record, and replayed openings cannot wear this memory out.
 */
import { sortedMap } from '../../base/index.js'
import { instanceCodec } from '../../byzcast/index.js'
import { encode, type Infer, list, optional, struct, uint } from '../../codec/index.js'
import type { Limits } from '../../config/index.js'
import { type PublicKey, publicKeyCodec } from '../../crypto/index.js'
import type { StateView, WritableState } from '../../state/index.js'
import { MAX_UNSEEN_RUNS, type Run, runCodec } from '../../wire/index.js'
import { recordsUnder, systemKey } from '../keys.js'
import { between, nameOf, type Opening, type Session } from './session.js'
import { Shares } from './shares.js'

const endedCodec = struct({
  /** Counts the sessions that have left a record. */
  place: uint,
  endedAt: uint,
  id: uint,
  key: publicKeyCodec,
  instance: instanceCodec,
  serial: uint,
  next: uint,
  gaps: list(runCodec, MAX_UNSEEN_RUNS - 1),
})
type Ended = Infer<typeof endedCodec>

/** Without a key, it is the floor of all keys. */
const floorCodec = struct({ key: optional(publicKeyCodec), floor: uint })

const stateKeyOf = ({ place }: Ended): string => systemKey('ended', place)
const onwardFrom = (first: number): Run => between(first, Number.MAX_SAFE_INTEGER)

export class EndedSessions {
  private readonly byId = new Map<number, Ended>()
  private readonly byOpening = new Map<string, Ended>()
  private readonly oldestFirst = sortedMap<Ended>()
  private readonly shares = new Shares<Ended>()
  /** A key has a floor of its own only while it has records. */
  private readonly floors = new Map<PublicKey | undefined, number>()
  private readonly unsaved = new Map<string, Uint8Array | undefined>()
  private nextPlace = 0

  constructor(
    private readonly limits: Limits,
    private readonly timeoutMs: () => number,
  ) {}

  get hasBegun(): boolean {
    return this.floors.has(undefined)
  }

  /** Sessions with lower ids than this may have ended with no record. */
  begin(firstId: number): void {
    this.setFloor(undefined, firstId - 1)
  }

  /** The session that this opening has already made, if that is on record. */
  idOf(opening: Opening): number | undefined {
    return this.byOpening.get(nameOf(opening))?.id
  }

  /**
   * Whether an opening that is neither open nor on record can be confirmed at once, as the session `id`. If it had
   * been before, that session's id was at least its serial, and forgetting it raised the floor as far. So no opening
   * passes twice. A client passes by choosing a serial just above the id of its last session.
   */
  isFresh({ key, serial }: Opening, id: number): boolean {
    return this.floorOf(key) < serial && serial <= id
  }

  /** For an id that the log has passed, and that is not open: calls that are known never to have run in it. */
  unseenBy(key: PublicKey, id: number): Run[] {
    const ended = this.byId.get(id)
    if (ended) return ended.key === key ? [...ended.gaps, onwardFrom(ended.next)] : []
    return id > this.floorOf(key) ? [onwardFrom(0)] : []
  }

  add({ id, key, instance, serial, next, unseen }: Session, now: number): void {
    const gaps = unseen.slice(1 - MAX_UNSEEN_RUNS)
    const ended = { place: this.nextPlace, endedAt: now, id, key, instance, serial, next, gaps }
    this.index(ended)
    this.unsaved.set(stateKeyOf(ended), encode(endedCodec, ended))
    while (this.byId.size > this.limits.endedSessions) {
      // Keys that have long been away must not thin out the shares of those that are here.
      const oldest = this.oldestFirst.get(this.oldestFirst.minKey()!)!
      const isStale = now - oldest.endedAt > this.timeoutMs()
      this.forget(isStale ? oldest : this.shares.oldestOf(this.shares.largest()!))
    }
  }

  save(state: WritableState): void {
    for (const [stateKey, record] of this.unsaved) state.set(stateKey, record)
    this.unsaved.clear()
  }

  restore(state: StateView): void {
    for (const { key, floor } of recordsUnder(state, systemKey('floor'), floorCodec))
      this.floors.set(key, floor)
    for (const ended of recordsUnder(state, systemKey('ended'), endedCodec)) this.index(ended)
  }

  /** The latest record is never the one forgotten, so the records alone tell the next place. */
  private index(ended: Ended): void {
    this.nextPlace = ended.place + 1
    this.byId.set(ended.id, ended)
    this.byOpening.set(nameOf(ended), ended)
    this.oldestFirst.set(stateKeyOf(ended), ended)
    this.shares.set(ended.key, stateKeyOf(ended), ended, 1)
  }

  private forget(ended: Ended): void {
    const { id, key } = ended
    this.byId.delete(id)
    this.byOpening.delete(nameOf(ended))
    this.oldestFirst.delete(stateKeyOf(ended))
    this.shares.set(key, stateKeyOf(ended), ended, 0)
    this.unsaved.set(stateKeyOf(ended), undefined)
    const floor = Math.max(id, this.floorOf(key))
    if (this.shares.heldBy(key) > 0) return this.setFloor(key, floor)
    this.setFloor(key, undefined)
    this.setFloor(undefined, floor)
  }

  private floorOf(key: PublicKey): number {
    return Math.max(this.floors.get(undefined) ?? Infinity, this.floors.get(key) ?? 0)
  }

  private setFloor(key: PublicKey | undefined, floor: number | undefined): void {
    if (floor === undefined) this.floors.delete(key)
    else this.floors.set(key, floor)
    const record = floor === undefined ? undefined : encode(floorCodec, { key, floor })
    this.unsaved.set(systemKey('floor', key ?? 'all'), record)
  }
}

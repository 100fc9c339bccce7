/** A group's open sessions. `index.ts` has the rules. */
import { MAX_BATCH_ENTRIES } from '../../bft/index.js'
import { instanceCodec, type Pipeline } from '../../byzcast/index.js'
import { bool, encode, list, optional, ownedBytes, struct, uint } from '../../codec/index.js'
import type { Limits } from '../../config/index.js'
import { type PublicKey, publicKeyCodec } from '../../crypto/index.js'
import { type Answer, MAX_ANSWER_BYTES } from '../../response-models/index.js'
import type { StateView, WritableState } from '../../state/index.js'
import { type CallsRequest, type Rules, type Run, runCodec, SESSION_WINDOW } from '../../wire/index.js'
import type { BatchState } from '../batch-state.js'
import { recordsUnder, setRecord, systemKey } from '../keys.js'
import { EndedSessions } from './ended.js'
import { FirstComeRoom } from './first-come-room.js'
import { KeptAnswers, type KeptCall } from './kept-answers.js'
import type { Room, RoomHost } from './room.js'
import { byLastUse, type CallRecord, countOf, endOf, nameOf, type Opening, Session } from './session.js'
import { SharedRoom } from './shared-room.js'
import { Shares } from './shares.js'

const sessionCodec = struct({
  id: uint,
  key: publicKeyCodec,
  instance: instanceCodec,
  serial: uint,
  lastUsed: uint,
  next: uint,
  isConfirmed: bool,
  unseen: list(runCodec, Number.MAX_SAFE_INTEGER),
  calls: list(
    struct({ number: uint, concluded: bool, answer: optional(ownedBytes(MAX_ANSWER_BYTES)) }),
    Number.MAX_SAFE_INTEGER,
  ),
})

/** Twice the client's window, since what it is done with may be ordered after its newer calls. */
const MAX_CALLS = 2 * SESSION_WINDOW
/** Gaps in a session's numbering. An honest client leaves a few, when requests are lost. */
const MAX_GAPS = 1024
const MAX_CALL_NUMBER = 2 ** 48
const LEAST_COUNTED_LEAP_MS = 5 * 60_000

const isWellFormed = ({ first, done }: CallsRequest): boolean =>
  first <= MAX_CALL_NUMBER && countOf(done) <= SESSION_WINDOW && done.every((run) => endOf(run) <= first)

/** The limits that a session has to itself. */
const mayGrow = (session: Session, { first, calls }: CallsRequest): boolean =>
  (first <= session.next || session.unseen.length < MAX_GAPS) &&
  session.calls.size + calls.length <= MAX_CALLS

export class Sessions implements RoomHost {
  readonly confirmed = new Shares<Session>()
  readonly unconfirmed = new Shares<Session>()
  readonly calls = new Shares<Session>()
  /** Least recently used first. */
  private readonly byId = new Map<number, Session>()
  private readonly byOpening = new Map<string, Session>()
  private readonly dirty = new Set<number>()
  private readonly rooms = { firstCome: new FirstComeRoom(this), shared: new SharedRoom(this) }
  private readonly answers: KeptAnswers
  private readonly ended: EndedSessions

  constructor(
    private readonly batch: Readonly<Pick<BatchState, 'position' | 'steady'>>,
    private readonly pipeline: Pipeline,
    readonly limits: Limits,
    private readonly timeoutMs: () => number,
  ) {
    this.ended = new EndedSessions(limits, timeoutMs)
    this.answers = new KeptAnswers(
      limits,
      () => this.isShared,
      ({ id }) => this.dirty.add(id),
    )
  }

  get size(): number {
    return this.byId.size
  }

  get(id: number): Session | undefined {
    return this.byId.get(id)
  }

  find(opening: Opening): Session | undefined {
    return this.byOpening.get(nameOf(opening))
  }

  /** Calls that never ran in a session that has ended, and never will. Absent if the group keeps no such record. */
  unseenBy(key: PublicKey, id: number): Run[] | undefined {
    return this.isShared ? this.ended.unseenBy(key, id) : undefined
  }

  /**
   * Begins a batch. New rules hold from the batch after the one that brought them. The machine has drained in between,
   * so no answer is kept under other rules than those that its call concluded under.
   */
  follow(rules: Rules): void {
    if (rules.sharesSessions && !this.isShared) this.ended.begin(this.batch.position * MAX_BATCH_ENTRIES)
  }

  /** Gives the session's id, which is `id` unless this opening is known to have made one. Without room, gives none. */
  open(id: number, opening: Opening): number | undefined {
    const known = this.find(opening)?.id ?? this.ended.idOf(opening)
    if (known !== undefined || !this.room.mayOpen()) return known
    const session = new Session(id, opening.key, opening.instance, opening.serial)
    session.isConfirmed = this.ended.isFresh(opening, id)
    this.add(session)
    this.touch(session)
    this.room.trim(session)
    return id
  }

  /**
   * Takes an ordered request, and returns the numbers of the calls that must run now. Calls that `mustWait`, or
   * that find no room, are left unseen, so the client's next repeat brings them again.
   */
  take(session: Session, request: CallsRequest, mustWait = false): Run[] {
    const { room } = this
    const { first, done, calls } = request
    if (!isWellFormed(request)) return []
    // A replayed request must not keep a session alive.
    if (!session.lacks(first, calls.length)) return []
    this.dirty.add(session.id)
    if (mustWait || room.waitingIsUse) this.touch(session)
    this.confirm(session)
    for (const run of done) {
      this.forget(session, run)
      if (session.unseen.length <= 2 * MAX_GAPS) continue
      this.close(session)
      return []
    }
    if (mustWait || !mayGrow(session, request)) return []
    const count = room.grant(session, { first, count: calls.length }, this.batch.steady)
    // A request with no calls takes no room, and may still move the numbering on.
    if (count === 0 && calls.length > 0) return []
    this.touch(session)
    const fresh = session.see({ first, count })
    for (const run of fresh) {
      for (let number = run.first; number < endOf(run); number++) {
        session.calls.set(number, { concluded: false, answer: undefined })
      }
      session.running += run.count
    }
    this.countCalls(session)
    room.trim(session)
    if (session.unseen.length > 2 * MAX_GAPS) this.close(session)
    return this.byId.has(session.id) ? fresh : []
  }

  /** Whether `take` is sure to pass over none of the calls that the session lacks. */
  wouldTake(session: Session, request: CallsRequest): boolean {
    const calls = { first: request.first, count: request.calls.length }
    return isWellFormed(request) && mayGrow(session, request) && this.room.hasRoomFor(session, calls)
  }

  /** Marks a call as answered. Returns nothing if its client no longer waits. */
  conclude(session: Session, number: number): KeptCall | undefined {
    const call = session.calls.get(number)
    if (!call) return undefined
    if (!call.concluded) session.running--
    call.concluded = true
    // Its client needs time to fetch the answer, however long the call has run.
    if (this.isShared) this.touch(session)
    this.dirty.add(session.id)
    return { session, number, call }
  }

  /** Keeps an answer for retries. It depends on results, so it runs from the pipeline. */
  keep(kept: KeptCall, answer: Answer, encoded: Uint8Array): void {
    this.answers.keep(kept, answer, encoded)
  }

  close(session: Session): void {
    const { id, key, stateKey, calls } = session
    this.byId.delete(id)
    this.byOpening.delete(nameOf(session))
    for (const shares of [this.confirmed, this.unconfirmed, this.calls]) shares.set(key, stateKey, session, 0)
    this.dirty.add(id)
    if (this.isShared && session.isConfirmed) this.ended.add(session, this.batch.steady)
    this.pipeline.after(undefined, () => {
      for (const [number, call] of calls) this.answers.release(session, number, call)
    })
  }

  /** A leap of the log's clock may be a wrong date, so only a part of it counts toward the sessions' age. */
  forgiveLeap(leapMs: number): void {
    const forgivenMs = leapMs - Math.max(Math.ceil(this.timeoutMs() / 4), LEAST_COUNTED_LEAP_MS)
    if (forgivenMs <= 0) return
    for (const session of this.byId.values()) {
      session.lastUsed += forgivenMs
      this.dirty.add(session.id)
    }
  }

  expire(): void {
    const due: Session[] = []
    for (const session of this.byId.values()) {
      if (this.batch.steady - session.lastUsed <= this.timeoutMs()) break
      due.push(session)
    }
    for (const session of due.sort(byLastUse)) {
      if (session.running === 0) this.close(session)
      else this.touch(session)
    }
  }

  save(state: WritableState): void {
    for (const id of this.dirty) {
      const session = this.byId.get(id)
      const calls = [...(session?.calls ?? [])].map(([number, { concluded, answer }]) => ({
        number,
        concluded,
        answer,
      }))
      setRecord(state, systemKey('session', id), session && encode(sessionCodec, { ...session, calls }))
    }
    this.dirty.clear()
    this.ended.save(state)
  }

  restore(state: StateView): void {
    this.ended.restore(state)
    const records = recordsUnder(state, systemKey('session'), sessionCodec)
    for (const record of records.sort((a, b) => a.lastUsed - b.lastUsed)) {
      const { id, key, instance, serial, lastUsed, next, isConfirmed } = record
      const session = new Session(id, key, instance, serial)
      session.lastUsed = lastUsed
      session.next = next
      session.isConfirmed = isConfirmed
      session.unseen = [...record.unseen]
      this.add(session)
      for (const { number, concluded, answer } of record.calls) {
        const call: CallRecord = { concluded, answer: undefined }
        session.calls.set(number, call)
        if (!concluded) session.running++
        if (answer) this.answers.add({ session, number, call }, answer)
      }
      this.countCalls(session)
    }
  }

  private get isShared(): boolean {
    return this.ended.hasBegun
  }

  private get room(): Room {
    return this.isShared ? this.rooms.shared : this.rooms.firstCome
  }

  private add(session: Session): void {
    const { id, key, stateKey, isConfirmed } = session
    this.byId.set(id, session)
    this.byOpening.set(nameOf(session), session)
    const shares = isConfirmed ? this.confirmed : this.unconfirmed
    shares.set(key, stateKey, session, 1)
  }

  /** A request names its session's id, so it was signed after the opening was ordered. */
  private confirm(session: Session): void {
    if (session.isConfirmed) return
    session.isConfirmed = true
    this.unconfirmed.set(session.key, session.stateKey, session, 0)
    this.confirmed.set(session.key, session.stateKey, session, 1)
    this.room.trim(session)
  }

  private touch(session: Session): void {
    const now = this.batch.steady
    this.dirty.add(session.id)
    if (session.lastUsed === now) return
    session.lastUsed = now
    this.byId.delete(session.id)
    this.byId.set(session.id, session)
  }

  private forget(session: Session, run: Run): void {
    if (session.lacks(run.first, run.count)) session.see(run)
    const forgotten: (CallRecord | undefined)[] = []
    for (let number = run.first; number < endOf(run); number++) {
      const call = session.calls.get(number)
      forgotten.push(call)
      if (call?.concluded === false) session.running--
      session.calls.delete(number)
    }
    this.countCalls(session)
    this.pipeline.after(undefined, () =>
      forgotten.forEach((call, place) => call && this.answers.release(session, run.first + place, call)),
    )
  }

  private countCalls(session: Session): void {
    this.calls.set(session.key, session.stateKey, session, session.calls.size)
  }
}

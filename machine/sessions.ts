/**
 * Exactly-once calls. A session is named by the log position of its opening, so a replay cannot revive
 * it. Within it, each call number runs at most once, and its answer is kept until the client is done.
 */
import { type Address, clientAddress } from '../base/index.js'
import { instanceCodec, type Pipeline } from '../byzcast/index.js'
import { bool, encode, list, optional, ownedBytes, struct, uint } from '../codec/index.js'
import type { Limits } from '../config/index.js'
import { type PublicKey, publicKeyCodec } from '../crypto/index.js'
import { failure } from '../partitions/index.js'
import { type Answer, answerCodec, MAX_ANSWER_BYTES, refusal, RESULT_LOST } from '../response-models/index.js'
import type { StateView, WritableState } from '../state/index.js'
import { type CallsRequest, type Run, runCodec, SESSION_WINDOW } from '../wire/index.js'
import { recordsUnder, setRecord, systemKey } from './keys.js'

const MIB = 1024 * 1024

const SESSION_LIMITS = {
  /** Twice the client's window, since what it is done with may be ordered after its newer calls. */
  callsPerSession: 2 * SESSION_WINDOW,
  /** Beyond these, an answer is sent but only its outcome is kept for retries. */
  answerBytesPerSession: 4 * MIB,
  answerBytes: 64 * MIB,
  smallAnswerBytes: 128,
} as const

/** A call that has been ordered, and that its client has not said it is done with. */
export interface CallRecord {
  concluded: boolean
  answer: Uint8Array | undefined
}

const sessionCodec = struct({
  id: uint,
  key: publicKeyCodec,
  instance: instanceCodec,
  serial: uint,
  lastUsed: uint,
  next: uint,
  used: bool,
  unseen: list(runCodec, Number.MAX_SAFE_INTEGER),
  calls: list(
    struct({ number: uint, concluded: bool, answer: optional(ownedBytes(MAX_ANSWER_BYTES)) }),
    Number.MAX_SAFE_INTEGER,
  ),
})

export class Session {
  readonly address: Address
  lastUsed = 0
  used = false
  /** No call from this number on has been seen. Below it, only those in `unseen` may still run. */
  next = 0
  unseen: Run[] = []
  readonly calls = new Map<number, CallRecord>()
  answerBytes = 0

  constructor(
    readonly id: number,
    readonly key: PublicKey,
    readonly instance: string,
    readonly serial: number,
  ) {
    this.address = clientAddress(key, instance)
  }

  /** Whether any of these calls could still run. */
  lacks(first: number, count: number): boolean {
    const end = first + count
    return end > this.next || (count > 0 && (this.unseen[this.firstGapPast(first)]?.first ?? end) < end)
  }

  /** Rules out these numbers, and returns those of them that could still have run. */
  see({ first, count }: Run): Run[] {
    const end = first + count
    if (first === this.next) {
      this.next = end
      return [{ first, count }]
    }
    const { unseen } = this
    if (end > this.next) unseen.push({ first: this.next, count: end - this.next })
    this.next = Math.max(this.next, end)
    const low = this.firstGapPast(first)
    let high = low
    while (count > 0 && (unseen[high]?.first ?? end) < end) high++
    const gaps = unseen.slice(low, high)
    if (gaps.length === 0) return gaps
    const rests = [between(gaps[0]!.first, first), between(end, endOf(gaps.at(-1)!))]
    unseen.splice(low, gaps.length, ...rests.filter((rest) => rest.count > 0))
    return gaps.map((gap) => between(Math.max(first, gap.first), Math.min(end, endOf(gap))))
  }

  /** The place of the first gap that ends after `number`. The gaps are in order. */
  private firstGapPast(number: number): number {
    let low = 0
    for (let high = this.unseen.length; low < high;) {
      const middle = (low + high) >>> 1
      if (endOf(this.unseen[middle]!) <= number) low = middle + 1
      else high = middle
    }
    return low
  }
}

const endOf = ({ first, count }: Run): number => first + count
const between = (first: number, end: number): Run => ({ first, count: end - first })

/** Gaps in a session's numbering. An honest client leaves a few, when requests are lost. */
const MAX_GAPS = 1024
const MAX_CALL_NUMBER = 2 ** 48
const LEAST_COUNTED_LEAP_MS = 5 * 60_000

const isWellFormed = ({ first, done }: CallsRequest): boolean =>
  first <= MAX_CALL_NUMBER &&
  done.reduce((sum, run) => sum + run.count, 0) <= SESSION_WINDOW &&
  done.every((run) => endOf(run) <= first)

export class Sessions {
  /** Least recently used first. */
  private readonly byId = new Map<number, Session>()
  private readonly byKey = new Map<PublicKey, { sessions: Set<Session>; calls: number }>()
  private readonly dirty = new Set<number>()
  private calls = 0
  private answerBytes = 0

  constructor(
    private readonly pipeline: Pipeline,
    private readonly limits: Limits,
    private readonly timeoutMs: () => number,
  ) {}

  get size(): number {
    return this.byId.size
  }

  get(id: number): Session | undefined {
    return this.byId.get(id)
  }

  find(key: PublicKey, instance: string, serial: number): Session | undefined {
    for (const session of this.byKey.get(key)?.sessions ?? []) {
      if (session.instance === instance && session.serial === serial) return session
    }
    return undefined
  }

  /** Opening twice gives the same session. Without room, it gives none. */
  open(id: number, key: PublicKey, instance: string, serial: number, now: number): Session | undefined {
    const known = this.find(key, instance, serial)
    if (known || this.size >= this.limits.sessions) return known
    const session = new Session(id, key, instance, serial)
    this.add(session)
    this.touch(session, now)
    this.trim(session)
    return this.byId.get(id)
  }

  /**
   * Takes an ordered request, and returns the numbers of the calls that must run now. Calls that `mustWait`, or
   * that find no room, are left unseen, so the client's next repeat brings them again.
   */
  take(session: Session, request: CallsRequest, now: number, mustWait = false): Run[] {
    const { first, done, calls } = request
    if (!isWellFormed(request)) return []
    // A replayed request must not keep a session alive.
    if (!session.lacks(first, calls.length)) return []
    this.touch(session, now)
    session.used = true
    for (const run of done) {
      this.forget(session, run)
      if (session.unseen.length <= 2 * MAX_GAPS) continue
      this.close(session)
      return []
    }
    if (mustWait || !this.hasRoom(session, request)) return []
    const fresh = session.see({ first, count: calls.length })
    for (const run of fresh) {
      for (let number = run.first; number < run.first + run.count; number++) {
        session.calls.set(number, { concluded: false, answer: undefined })
      }
      this.count(session, run.count)
    }
    this.trim(session)
    if (session.unseen.length > 2 * MAX_GAPS) this.close(session)
    return this.byId.has(session.id) ? fresh : []
  }

  /** Whether `take` is sure to pass over none of the calls that the session lacks. */
  wouldTake(session: Session, request: CallsRequest): boolean {
    return isWellFormed(request) && this.hasRoom(session, request)
  }

  /** Marks a call as answered. Returns nothing if its client no longer waits. */
  conclude(session: Session, number: number): CallRecord | undefined {
    const call = session.calls.get(number)
    if (!call) return undefined
    call.concluded = true
    this.dirty.add(session.id)
    return call
  }

  /** Keeps an answer for retries. It depends on results, so it runs from the pipeline. */
  keep(session: Session, call: CallRecord, answer: Answer, encoded: Uint8Array): void {
    const fits =
      encoded.length <= SESSION_LIMITS.smallAnswerBytes ||
      (session.answerBytes + encoded.length <= SESSION_LIMITS.answerBytesPerSession &&
        this.answerBytes + encoded.length <= SESSION_LIMITS.answerBytes)
    call.answer = fits ? encoded : encode(answerCodec, outcomeOf(answer))
    this.charge(session, call.answer.length)
  }

  close(session: Session): void {
    const owner = this.byKey.get(session.key)!
    this.count(session, -session.calls.size)
    this.byId.delete(session.id)
    owner.sessions.delete(session)
    if (owner.sessions.size === 0) this.byKey.delete(session.key)
    this.dirty.add(session.id)
    this.pipeline.after(undefined, () => this.charge(session, -session.answerBytes))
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

  expire(now: number): void {
    for (const session of this.byId.values()) {
      if (now - session.lastUsed <= this.timeoutMs()) return
      if ([...session.calls.values()].every((call) => call.concluded)) this.close(session)
      else this.touch(session, now)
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
  }

  restore(state: StateView): void {
    const records = recordsUnder(state, systemKey('session'), sessionCodec)
    for (const record of records.sort((a, b) => a.lastUsed - b.lastUsed)) {
      const { id, key, instance, serial, lastUsed, next, used } = record
      const session = new Session(id, key, instance, serial)
      session.lastUsed = lastUsed
      session.next = next
      session.used = used
      session.unseen = [...record.unseen]
      this.add(session)
      this.count(session, record.calls.length)
      for (const { number, concluded, answer } of record.calls) {
        session.calls.set(number, { concluded, answer })
        this.charge(session, answer?.length ?? 0)
      }
    }
  }

  private hasRoom(session: Session, { first, calls: { length } }: CallsRequest): boolean {
    const { callsPerSession } = SESSION_LIMITS
    const { calls } = this.limits
    if (first > session.next && session.unseen.length >= MAX_GAPS) return false
    return session.calls.size + length <= callsPerSession && this.calls + length <= calls
  }

  private add(session: Session): void {
    const owner = this.byKey.get(session.key) ?? { sessions: new Set(), calls: 0 }
    owner.sessions.add(session)
    this.byKey.set(session.key, owner)
    this.byId.set(session.id, session)
  }

  private touch(session: Session, now: number): void {
    this.dirty.add(session.id)
    if (session.lastUsed === now) return
    session.lastUsed = now
    this.byId.delete(session.id)
    this.byId.set(session.id, session)
  }

  private forget(session: Session, run: Run): void {
    if (session.lacks(run.first, run.count)) session.see(run)
    const forgotten: CallRecord[] = []
    for (let number = run.first; number < run.first + run.count; number++) {
      const call = session.calls.get(number)
      if (call && session.calls.delete(number)) forgotten.push(call)
    }
    this.count(session, -forgotten.length)
    this.pipeline.after(undefined, () => {
      for (const call of forgotten) this.charge(session, -(call.answer?.length ?? 0))
    })
  }

  /** Sessions that were never used go first: a faulty replica can replay openings, but nothing more. */
  private trim(keeping: Session): void {
    const owner = this.byKey.get(keeping.key)!
    const { sessionsPerKey, callsPerKey } = this.limits
    while (owner.sessions.size > sessionsPerKey || owner.calls > callsPerKey) {
      const crowded = owner.sessions.size > sessionsPerKey
      const others = [...owner.sessions].filter(
        (other) => other !== keeping && (crowded || other.calls.size > 0),
      )
      others.sort((a, b) => Number(a.used) - Number(b.used) || a.lastUsed - b.lastUsed || a.id - b.id)
      this.close(others[0]!)
    }
  }

  private count(session: Session, calls: number): void {
    this.calls += calls
    this.byKey.get(session.key)!.calls += calls
  }

  private charge(session: Session, bytes: number): void {
    session.answerBytes += bytes
    this.answerBytes += bytes
  }
}

/** The least that still tells a caller whether its command took effect. */
function outcomeOf(answer: Answer): Answer {
  if (answer.kind === 'overloaded') return answer
  if (answer.kind === 'failure') return refusal(answer.failure.code, 'The details were too large to keep.')
  if (answer.kind === 'value') return RESULT_LOST
  const failures = answer.failures.map((each) => ({ ...each, failure: failure(each.failure.code, '') }))
  return { kind: 'failures', failures }
}

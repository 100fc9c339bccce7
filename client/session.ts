/** A client's session at one entry group: numbers calls, signs them in batches, and sends until answered. */
import type { Tally } from '../crypto/index.js'
import {
  MAX_REQUEST_CALLS,
  type Message,
  type MessageOf,
  Patience,
  type Request,
  REQUEST_TARGET_BYTES,
  type Run,
  SESSION_WINDOW,
  signRequest,
} from '../wire/index.js'
import { agreedAnswer, type Call } from './call.js'
import { Expiry } from './expiry.js'
import type { Caller, GroupLink } from './group-link.js'
import { ResendBudget } from './resend-budget.js'

const MAX_UNANSWERED_BYTES = 8 * 1024 * 1024
/**
 * A request goes to every member when the group has said nothing for `silence`, or when it alone has
 * waited for `first`. Each further wait is twice as long, up to `most`.
 */
const RETRY_TICKS = { silence: 6, first: 20, most: 40 } as const
/**
 * With this many requests unanswered, in all and from this tick, new calls wait for an answer or the next tick.
 * They then share a signature, so a call costs less when the group is behind.
 */
const CROWDED = { requests: 16, inTick: 2 } as const

/**
 * A session that has been idle for this long is replaced before it is used. The group may have closed it to make room,
 * and remembers only for a while which calls it never saw.
 */
const MAX_IDLE_MS = 60_000

/** A signed request, kept to be sent again byte for byte. */
interface Sent {
  readonly message: Extract<Message, { kind: 'submit' }>
  /** The calls that it told the group were done with. */
  readonly done: readonly number[]
  unanswered: number
  /** Some call in it has been answered, so the group has ordered it. */
  ordered: boolean
  sentAtTick: number
  retries: number
}

export class ClientSession {
  private id: number | undefined
  private serial = 0
  private opening: { sent: Sent; sessions: Tally<number | undefined> } | undefined
  private expiry: Expiry
  private next = 0
  private readonly queue = new Set<Call>()
  private readonly calls = new Map<number, { call: Call; sent: Sent }>()
  /** In the order they were last sent, so that those that wait long for an answer keep no other from its turn. */
  private readonly requests = new Set<Sent>()
  /** Those of them that were first sent in this tick. */
  private readonly recent = new Set<Sent>()
  private readonly budget = new ResendBudget()
  private unansweredBytes = 0
  private done: number[] = []
  /** Whether a call has been done with since the group was last told. */
  private owesDoneList = false
  /** The last done list, until a request with calls says the same. */
  private doneList: Sent['message'] | undefined
  private heardAtTick = 0
  private usedAt = 0
  private readonly patience = new Patience(RETRY_TICKS.silence, RETRY_TICKS.first)

  constructor(
    private readonly caller: Caller,
    private readonly link: GroupLink,
  ) {
    this.expiry = new Expiry(link.committee)
  }

  /** For how many ticks something has waited with no word from the group. */
  get silentTicks(): number {
    return this.requests.size > 0 || this.opening ? this.caller.ticks - this.heardAtTick : 0
  }

  get pending(): Call[] {
    return [...this.queue, ...[...this.calls.values()].map(({ call }) => call)]
  }

  add(call: Call): void {
    // A group that has fallen silent is not known to be overloaded, however many calls wait for it.
    if (
      this.queue.size + this.calls.size >= SESSION_WINDOW &&
      this.id !== undefined &&
      this.silentTicks < RETRY_TICKS.first
    )
      call.foundNoRoom = true
    this.enqueue(call)
  }

  find(session: number, number: number): Call | undefined {
    const held = session === this.id ? this.calls.get(number) : undefined
    return held?.call
  }

  /** Sends the calls that have gathered, under as few signatures as their size allows. */
  flush(): void {
    if (this.queue.size === 0 || this.expiry.isCertain) return
    const now = this.caller.now()
    const maxIdleMs = Math.min(MAX_IDLE_MS, this.caller.sessionTimeoutMs / 2)
    if (this.calls.size === 0 && now - this.usedAt > maxIdleMs) this.close()
    this.usedAt = now
    if (this.id === undefined) return this.open()
    if (this.requests.size >= CROWDED.requests && this.recent.size >= CROWDED.inTick) return
    while (
      this.queue.size > 0 &&
      this.calls.size < SESSION_WINDOW &&
      this.unansweredBytes < MAX_UNANSWERED_BYTES
    ) {
      this.sendCalls(this.id)
    }
  }

  onOpened(member: number, { serial, session }: MessageOf<'opened'>): void {
    const { opening, link, caller } = this
    if (!opening || serial !== this.serial) return
    if (!opening.sessions.add(member, session).reaches('weakQuorum', (named) => named === session)) return
    this.opening = undefined
    this.id = session
    this.usedAt = caller.now()
    if (session !== undefined) return this.flush()
    for (const call of this.queue)
      caller.fail(call, 'overloaded', `${link.committee.group} has no room for another session.`)
  }

  onAnswers(member: number, { session, replies }: MessageOf<'answers'>): void {
    if (session !== this.id) return
    const { committee } = this.link
    for (const { number, answer: encoded, hint } of replies) {
      const held = this.calls.get(number)
      if (!held) continue
      const { call, sent } = held
      // A member's repeat may have only the outcome of the answer that it first gave in full.
      if (call.replies?.has(member)) continue
      call.hint ??= hint
      const answer = agreedAnswer((call.replies ??= committee.tally()), 'weakQuorum', member, encoded)
      if (!answer) continue
      if (!sent.ordered) {
        this.patience.record(this.caller.ticks - this.heardAtTick)
        this.budget.onAnswered(sent.message.entry.length)
      }
      sent.ordered = true
      this.heardAtTick = this.caller.ticks
      this.caller.answer(call, answer)
    }
  }

  onExpired(member: number, { session, unseen }: MessageOf<'expired'>): void {
    if (session !== this.id) return
    const wasCertain = this.expiry.isCertain
    this.expiry.hear(member, unseen)
    // Later words wait for the tick, so that a faulty member cannot have every call looked at again and again.
    if (!wasCertain) this.leaveIfExpired()
  }

  /** Once the primary is distrusted, what it alone was sent goes to every member. */
  onRedirect(member: number): void {
    const { guess } = this.link
    if (!guess.onRedirect(member) || !guess.isImpatientFor(this.unansweredBytes)) return
    for (const sent of [...this.requests]) if (sent.retries === 0 && !sent.ordered) this.repeat(sent)
  }

  /** Replies from the old members no longer count. */
  onNewMembers(): void {
    for (const { call } of this.calls.values()) call.replies = undefined
    if (this.opening) this.opening.sessions = this.link.committee.tally()
    this.expiry = new Expiry(this.link.committee)
  }

  tick(): void {
    if (this.queue.size === 0) this.opening = undefined
    this.budget.tick()
    this.link.guess.tick()
    this.recent.clear()
    this.leaveIfExpired()
    if (this.id !== undefined) this.flush()
    // The first repeat is never held back, since it is how the backups learn that the primary owes something.
    const repeats = (this.opening ? [this.opening.sent] : [...this.requests]).filter(
      (sent) => this.isLate(sent) && (sent.retries === 0 || this.budget.spend(sent.message.entry.length)),
    )
    if (repeats.length > 0 && this.id !== undefined) this.sendDoneList(this.id)
    for (const sent of repeats) this.repeat(sent)
  }

  /** Frees the session's room in the group. If this is lost, the session expires instead. */
  close(): void {
    if (this.id === undefined) return
    this.caller.send(this.link.guess.targets(), this.sign({ kind: 'close', session: this.id }, []).message)
    this.reset()
  }

  private repeat(sent: Sent): void {
    if (this.requests.delete(sent)) this.requests.add(sent)
    if (sent.retries++ === 0 && !sent.ordered) this.link.guess.onRepeated(this.caller.ticks - sent.sentAtTick)
    sent.sentAtTick = this.caller.ticks
    this.caller.send(this.link.committee.keys, sent.message)
  }

  private isLate({ sentAtTick, retries }: Sent): boolean {
    const { silence, first, most } = RETRY_TICKS
    const isImpatient = retries === 0 && this.link.guess.isImpatientFor(this.unansweredBytes)
    const patience = isImpatient ? silence : this.patience.ticks
    const wait = this.silentTicks >= patience ? silence : first + patience - silence
    return this.caller.ticks - sentAtTick >= Math.min(wait * 2 ** Math.min(retries, 3), most)
  }

  /** Once the fate of every unanswered call is known, those that never ran go first in a new session. */
  private leaveIfExpired(): void {
    const { expiry, caller, link } = this
    if (!expiry.isCertain) return
    for (const number of this.calls.keys()) if (!expiry.fateOf(number)) return
    const waiting = [...this.queue]
    this.queue.clear()
    for (const [number, { call, sent }] of this.calls) {
      if (expiry.fateOf(number) !== 'never-ran') continue
      this.release(number, sent)
      call.sent = false
      call.replies = call.parts = call.hint = undefined
      this.enqueue(call)
    }
    for (const call of waiting) this.queue.add(call)
    for (const { call } of this.calls.values()) {
      const message = `${call.request.name} may or may not have run: its session at ${link.committee.group} has expired.`
      caller.fail(call, 'outcome-unknown', message)
    }
    this.reset()
    this.flush()
  }

  private enqueue(call: Call): void {
    this.queue.add(call)
    call.release = () => this.queue.delete(call)
  }

  private reset(): void {
    // By a serial above this id, the group can tell that the next opening is no replay.
    this.serial = Math.max(this.serial, this.id ?? 0)
    this.id = undefined
    this.next = 0
    this.done = []
    this.owesDoneList = false
    this.doneList = undefined
    this.expiry = new Expiry(this.link.committee)
  }

  private open(): void {
    if (this.opening) return
    const sent = this.sign({ kind: 'open', instance: this.caller.instance, serial: ++this.serial }, [])
    this.opening = { sent, sessions: this.link.committee.tally() }
    this.heardAtTick = this.caller.ticks
    this.caller.send(this.link.committee.keys, sent.message)
  }

  private sendCalls(session: number): void {
    const batch: Call[] = []
    const room = Math.min(MAX_REQUEST_CALLS, SESSION_WINDOW - this.calls.size)
    let bytes = 0
    for (const call of this.queue) {
      bytes += call.request.args.length + call.request.name.length + 16
      if (batch.length === room || (batch.length > 0 && bytes > REQUEST_TARGET_BYTES)) break
      batch.push(call)
    }
    const done = this.done.splice(0, SESSION_WINDOW)
    this.owesDoneList = false
    this.doneList = undefined
    const calls = batch.map(({ request }) => request)
    const sent = this.sign({ kind: 'calls', session, first: this.next, done: runsOf(done), calls }, done)
    if (this.requests.size === 0) this.heardAtTick = this.caller.ticks
    this.requests.add(sent)
    this.recent.add(sent)
    this.unansweredBytes += sent.message.entry.length
    for (const call of batch) {
      const number = this.next++
      this.queue.delete(call)
      this.calls.set(number, { call, sent })
      sent.unanswered++
      call.sent = true
      call.release = () => this.release(number, sent)
    }
    this.caller.send(this.link.guess.targets(), sent.message)
  }

  /**
   * A late request may be waiting for the room that answered calls still take. A *done list* frees it: a request with
   * no calls. That spends a number, or it would pass for a replay. It may be lost, so it goes with each repeat.
   */
  private sendDoneList(session: number): void {
    if (this.owesDoneList) {
      this.owesDoneList = false
      this.done.push(this.next++)
      const done = runsOf(this.done.slice(-SESSION_WINDOW))
      this.doneList = this.sign({ kind: 'calls', session, first: this.next, done, calls: [] }, []).message
    }
    if (this.doneList) this.caller.send(this.link.committee.keys, this.doneList)
  }

  private release(number: number, sent: Sent): void {
    this.calls.delete(number)
    this.done.push(number)
    this.owesDoneList = true
    if (--sent.unanswered > 0) return
    this.requests.delete(sent)
    this.recent.delete(sent)
    this.unansweredBytes -= sent.message.entry.length
    // This request told the group which calls are done with. It may never be ordered, so the next repeats that.
    if (!sent.ordered) for (const earlier of sent.done) this.done.push(earlier)
  }

  private sign(request: Request, done: readonly number[]): Sent {
    const { keyring, ticks } = this.caller
    const entry = signRequest(keyring, this.link.committee, request)
    return {
      message: { kind: 'submit', entry },
      done,
      unanswered: 0,
      ordered: false,
      sentAtTick: ticks,
      retries: 0,
    }
  }
}

function runsOf(numbers: number[]): Run[] {
  const runs: Run[] = []
  for (const number of numbers.sort((a, b) => a - b)) {
    const last = runs.at(-1)
    if (last && last.first + last.count === number) last.count++
    else runs.push({ first: number, count: 1 })
  }
  return runs
}

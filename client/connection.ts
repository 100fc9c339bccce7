import { type Address, ByzgroveError, type Clock, messageOf, type Network } from '../base/index.js'
import { decodeValue, unlessMalformed, type ValueForm } from '../codec/index.js'
import type { Cluster } from '../config/cluster.js'
import { type Committee, type Keyring, type PublicKey, Tally } from '../crypto/index.js'
import type { Failure } from '../partitions/index.js'
import { type Answer, isResultLost } from '../response-models/index.js'
import {
  decodeMessage,
  encodeMessage,
  Layout,
  type Message,
  type MessageOf,
  successorOf,
} from '../wire/index.js'
import { Aborts } from './aborts.js'
import { type Burst, Call, type CallRequest, errorOf } from './call.js'
import { type Caller, GroupLink } from './group-link.js'
import { MAX_PENDING_CALLS } from './limits.js'
import { Overflow } from './overflow.js'
import { takePart, unseenParts } from './parts.js'
import { Reads } from './reads.js'
import { ClientSession } from './session.js'
import { nextTry } from './tries.js'

export interface ConnectionOptions {
  readonly cluster: Cluster
  readonly keyring: Keyring
  /** 32 random hexadecimal digits, new for each connection. */
  readonly instance: string
  /** `open` makes sure that these replicas can reach the client, though nothing is sent to them. */
  readonly network: Network & { open(keys: readonly PublicKey[]): void }
  readonly clock: Clock
  readonly observers?: readonly { readonly group: string; readonly key: PublicKey }[]
  /** `committees()` has changed. */
  readonly onNewMembers?: () => void
}

/** Something other than a call that waits for answers, which carry its number. */
export interface Activity {
  tick(): void
  hear(from: PublicKey, answer: Message): void
  close(): void
}

/** A group that is silent for this long may have been replaced, which its neighbours would know. */
const ASK_AROUND_TICKS = 20
const REFUSAL_TICKS = 60
/** How often a repeat asks whether the first call with its idempotency key has ended. */
const POLL_TICKS = 5

interface Group {
  readonly link: GroupLink
  readonly session: ClientSession
  readonly reads: Reads
  opened: boolean
  askedAtTick: number
}

/** A client of a whole cluster, with no I/O and no knowledge of the application. */
export class Connection implements Caller {
  readonly layout: Layout
  readonly keyring: Keyring
  readonly instance: string
  readonly sessionTimeoutMs: number
  ticks = 0
  /** Plain once a group has shown that it is at protocol level 1, until some group begins another epoch. */
  valueForm: ValueForm = 'exact'
  private readonly groups = new Map<string, Group>()
  private readonly byKey = new Map<PublicKey, Group>()
  private readonly calls = new Set<Call>()
  private readonly polling = new Set<Call>()
  private readonly aborts = new Aborts((call, reason) => this.giveUp(call, 'was aborted', reason))
  private readonly listeners = new Set<(from: PublicKey, message: Message) => void>()
  private readonly activities = new Map<number, Activity>()
  private lastActivity = 0
  private readonly overflow: Overflow
  private burst: Burst = { tick: 0, calls: 0 }
  private nextDeadline = Infinity
  private readonly toFlush = new Set<Group>()
  private closed = false

  constructor(private readonly options: ConnectionOptions) {
    this.layout = new Layout(options.cluster)
    this.keyring = options.keyring
    this.instance = options.instance
    this.sessionTimeoutMs = options.cluster.tuning.sessionTimeoutMs
    this.overflow = new Overflow(
      this,
      (call) => this.order(call),
      (call) => this.reject(call, errorOf({ kind: 'overloaded' }, call)),
    )
    for (const name of this.layout.tree.names) {
      const link = new GroupLink(this.layout, this.layout.committeeOf(name))
      const reads = new Reads(this, link, (call) => this.order(call))
      const group = {
        link,
        session: new ClientSession(this, link),
        reads,
        opened: false,
        askedAtTick: -Infinity,
      }
      this.groups.set(name, group)
      for (const key of link.committee.keys) this.byKey.set(key, group)
    }
  }

  get pending(): number {
    return this.calls.size + this.activities.size
  }

  get observers(): NonNullable<ConnectionOptions['observers']> {
    return this.options.observers ?? []
  }

  committeeOf(group: string): Committee {
    return this.groups.get(group)!.link.committee
  }

  begin(activity: Activity): { number: number; end: () => void } {
    if (this.closed) throw new ByzgroveError('closed', 'The client is closed.')
    const number = ++this.lastActivity
    this.activities.set(number, activity)
    // Wakes a host that runs only while there is something to do.
    this.options.clock.defer(() => {})
    return { number, end: () => this.activities.delete(number) }
  }

  /** Each group's members, as far as certificates have shown them. */
  committees(): Committee[] {
    return [...this.groups.values()].map(({ link }) => link.committee)
  }

  now(): number {
    return this.options.clock.now()
  }

  submit(request: CallRequest): void {
    if (this.burst.tick < this.ticks) this.burst = { tick: this.ticks, calls: 0 }
    this.burst.calls++
    const call = new Call(request, this.now() + request.timeoutMs, this.burst)
    const { signal } = request
    if (this.closed) return this.fail(call, 'closed', 'The client is closed.')
    if (this.calls.size >= MAX_PENDING_CALLS) {
      return this.fail(call, 'overloaded', `This client already has ${MAX_PENDING_CALLS} calls waiting.`)
    }
    if (signal?.aborted) return this.giveUp(call, 'was aborted', signal.reason)
    this.calls.add(call)
    this.nextDeadline = Math.min(this.nextDeadline, call.deadline)
    this.aborts.add(call)
    this.dispatch(call)
  }

  /** Hears every message that is not about a call, until the returned function is called. */
  listen(listener: (from: PublicKey, message: Message) => void): () => void {
    this.listeners.add(listener)
    return () => this.listeners.delete(listener)
  }

  send(to: readonly Address[], message: Message): void {
    const encoded = encodeMessage(message)
    for (const address of to) this.options.network.send(address, encoded)
  }

  receive(from: Address, encoded: Uint8Array): void {
    const message = this.closed ? undefined : decodeMessage(encoded)
    if (!message) return
    if (message.kind === 'handover') return this.onHandover(from, message)
    const group = this.byKey.get(from)
    if (!group || !this.onGroupMessage(group, from, message)) {
      if ('number' in message) this.activities.get(message.number)?.hear(from, message)
      for (const listener of this.listeners) listener(from, message)
    }
  }

  /** A replica has turned the client away. When f + 1 of a group agree, its calls cannot succeed. */
  refused(from: PublicKey, code: string, reason: string): void {
    const group = this.byKey.get(from)
    if (!group || code === 'overloaded') return
    const { refusals, committee } = group.link
    refusals.add(committee.placeOf(from), { code, tick: this.ticks })
    const isAgreed = refusals.reaches(
      'weakQuorum',
      (each) => each.code === code && this.ticks - each.tick < REFUSAL_TICKS,
    )
    if (!isAgreed) return
    for (const call of group.session.pending) {
      const message = `${committee.group} refused the connection: ${reason}`
      this.fail(call, call.sent ? 'outcome-unknown' : code, message)
    }
  }

  tick(): void {
    this.ticks++
    this.overflow.tick()
    if (this.ticks % POLL_TICKS === 0)
      for (const call of this.polling) if (this.polling.delete(call)) this.dispatch(call)
    for (const activity of this.activities.values()) activity.tick()
    for (const group of this.groups.values()) {
      if (!group.opened) continue
      group.reads.tick()
      group.session.tick()
      group.reads.flush()
      if (group.session.silentTicks >= ASK_AROUND_TICKS) this.askAround(group)
    }
    const now = this.now()
    if (now < this.nextDeadline) return
    this.nextDeadline = Infinity
    for (const call of this.calls) {
      if (now < call.deadline) this.nextDeadline = Math.min(this.nextDeadline, call.deadline)
      else if (call.foundNoRoom && !call.sent) this.reject(call, errorOf({ kind: 'overloaded' }, call))
      else this.giveUp(call, `timed out after ${call.request.timeoutMs} ms`)
    }
  }

  /** Gives up every call, and tells the groups that the sessions are over. */
  close(): void {
    if (this.closed) return
    this.closed = true
    for (const call of this.calls) this.giveUp(call, 'was cut short by close()')
    for (const activity of this.activities.values()) activity.close()
    for (const { session } of this.groups.values()) session.close()
  }

  answer(call: Call, answer: Answer): void {
    // A read has no effect, so one whose result was lost can simply be made again. Its parts may be out already.
    const { readOnly, onParts } = call.request
    if (answer.kind === 'overloaded' || (readOnly && !onParts && isResultLost(answer))) {
      this.release(call)
      call.sent = false
      call.foundNoRoom = true
      call.replies = undefined
      return this.overflow.add(call)
    }
    this.overflow.onCompleted(call)
    if (answer.kind === 'failure' && this.triesAgain(call, answer.failure)) return
    if (answer.kind !== 'value') return this.reject(call, errorOf(answer, call))
    const value = decodeValue(answer.value)
    call.request.onParts?.(unseenParts(call, value))
    this.resolve(call, value)
  }

  fail(call: Call, code: string, message: string): void {
    this.reject(call, new ByzgroveError(code, message))
  }

  private dispatch(call: Call): void {
    const { entry, destinations, onParts, fast, readOnly } = call.request
    const group = this.reach(entry)
    if (onParts) for (const name of destinations) this.reach(name)
    if (!fast || !readOnly || destinations.length > 1) return this.order(call)
    group.reads.add(call)
    this.flushSoon(group)
  }

  /** Says whether it has dealt with the failure, which is then not the call's answer. */
  private triesAgain(call: Call, cause: Failure): boolean {
    try {
      const next = nextTry(this, call.request, cause)
      if (!next) return false
      this.release(call)
      call.replies = call.parts = call.hint = undefined
      if (next.kind === 'later') {
        this.polling.add(call)
        call.release = () => this.polling.delete(call)
        return true
      }
      if (next.kind === 'plain') this.valueForm = 'plain'
      call.request = { ...call.request, ...next.route }
      call.sent = call.foundNoRoom = false
      this.dispatch(call)
    } catch (error) {
      if (!(error instanceof ByzgroveError)) throw error
      this.reject(call, error)
    }
    return true
  }

  private onGroupMessage(group: Group, from: PublicKey, message: Message): boolean {
    const { link, session } = group
    const member = link.committee.placeOf(from)!
    if ('epoch' in message && message.epoch > link.committee.epoch) this.askForHandover(group, [from])
    if ('primary' in message && message.epoch === link.committee.epoch)
      link.guess.hear(member, message.primary)
    if (message.kind === 'redirect' && message.epoch === link.committee.epoch) session.onRedirect(member)
    if (message.kind === 'answers') session.onAnswers(member, message)
    else if (message.kind === 'read-answers') group.reads.onAnswers(member, message)
    else if (message.kind === 'parts') this.onParts(link.committee, member, message)
    else if (message.kind === 'opened') session.onOpened(member, message)
    else if (message.kind === 'expired') session.onExpired(member, message)
    else return false
    return true
  }

  private onParts(committee: Committee, member: number, { parts }: MessageOf<'parts'>): void {
    for (const part of parts) {
      const call = this.groups.get(part.entry)?.session.find(part.session, part.reply.number)
      const all = call && unlessMalformed(() => takePart(call, committee, member, part))
      if (!all) continue
      this.overflow.onCompleted(call)
      this.resolve(call, all)
    }
  }

  private onHandover(from: Address, { group: name, epoch, checkpoint }: MessageOf<'handover'>): void {
    const group = this.groups.get(name)
    const old = group?.link.committee
    const next = old?.epoch === epoch && successorOf(old, checkpoint, this.keyring)
    if (!group || !old || !next) return
    for (const key of old.keys) this.byKey.delete(key)
    for (const key of next.keys) this.byKey.set(key, group)
    group.link.follow(next)
    this.valueForm = 'exact'
    group.session.onNewMembers()
    for (const call of this.calls) if (call.parts?.get(name) instanceof Tally) call.parts.delete(name)
    this.send([from], { kind: 'ask-handover', group: name, epoch: next.epoch })
    this.options.onNewMembers?.()
    if (group.opened) this.options.network.open(next.keys)
    group.reads.orderAll()
  }

  private askAround(group: Group): void {
    const { committee } = group.link
    if (this.ticks - group.askedAtTick < ASK_AROUND_TICKS) return
    const neighbours = this.layout.tree.neighboursOf(committee.group)
    const turn = Math.floor(this.ticks / ASK_AROUND_TICKS) % Math.max(neighbours.length, 1)
    const others = this.groups.get(neighbours[turn] ?? '')?.link.committee.keys ?? []
    group.askedAtTick = this.ticks
    this.askForHandover(group, [...committee.keys, ...others])
  }

  private askForHandover({ link }: Group, from: readonly PublicKey[]): void {
    this.send(from, { kind: 'ask-handover', group: link.committee.group, epoch: link.committee.epoch })
  }

  private reach(name: string): Group {
    const group = this.groups.get(name)!
    if (!group.opened) this.options.network.open(group.link.committee.keys)
    group.opened = true
    return group
  }

  private order(call: Call): void {
    const group = this.groups.get(call.request.entry)!
    group.session.add(call)
    this.flushSoon(group)
  }

  private flushSoon(group: Group): void {
    if (this.toFlush.size === 0) this.options.clock.defer(() => this.flush())
    this.toFlush.add(group)
  }

  private flush(): void {
    const groups = [...this.toFlush]
    this.toFlush.clear()
    for (const { reads, session } of groups) {
      reads.flush()
      session.flush()
    }
  }

  private giveUp(call: Call, what: string, cause?: unknown): void {
    const { name, entry, readOnly } = call.request
    const outcome = readOnly ? '' : call.sent ? ' It may still take effect.' : ` It never reached ${entry}.`
    const reason = cause === undefined ? '' : ` (${messageOf(cause)})`
    const message = `${name} ${what}${reason}.${outcome}`
    this.reject(call, new ByzgroveError('outcome-unknown', message, cause === undefined ? {} : { cause }))
  }

  private resolve(call: Call, value: unknown): void {
    this.end(call)
    call.request.resolve(value)
  }

  private reject(call: Call, error: ByzgroveError): void {
    this.end(call)
    call.request.reject(error)
  }

  private end(call: Call): void {
    this.release(call)
    this.calls.delete(call)
    this.aborts.delete(call)
  }

  /** Takes a call out of its session or queue, and flushes, since a waiting call may now have room. */
  private release(call: Call): void {
    if (!call.release) return
    call.release()
    call.release = undefined
    this.flushSoon(this.groups.get(call.request.entry)!)
  }
}

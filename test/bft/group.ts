/**
 * One group on a network that a test scripts. Messages arrive at once unless a rule says otherwise, and
 * time passes only in `run`. Every script also checks that no two replicas decide differently, and that
 * no replica signs two conflicting votes.
 */
import { expect } from 'vitest'
import { TICK_MS } from '../../base/index.js'
import {
  batchCodec,
  consensusMessageCodec,
  ORDERING_LIMITS,
  purposesOf,
  voteStatement,
} from '../../bft/index.js'
import { decode, encode, toHex } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { simulatedKeyring } from '../../sim/world/keyring.js'
import { committeeOf } from '../crypto/committees.js'
import { Member } from './member.js'

export const range = (length) => Array.from({ length }, (_, index) => index)
export const names = (count, prefix = 'e') => range(count).map((index) => `${prefix}${index}`)

/** A rule is a predicate, or fields that each give the allowed value or values: `{ kind, from, to }`. */
function matcher(rule) {
  if (typeof rule === 'function') return rule
  const fields = Object.entries(rule)
  return (packet) => fields.every(([field, allowed]) => [allowed].flat().includes(packet[field]))
}

class Group {
  nowMs = 1_000_000_000
  ticks = 0
  /** Everything that the replicas have sent, whether or not it arrived. */
  packets = []
  #tasks = []
  #rules = []
  #delayed = []
  #decisions = new Map()
  #votes = new Map()

  constructor({
    f = 1,
    n = 3 * f + 1,
    interval = 8,
    timeoutTicks = 10,
    seed = 0,
    record = true,
    limits = {},
    twoSteps = false,
    sharesChecking = false,
  }) {
    this.limits = { ...ORDERING_LIMITS, ...limits }
    Object.assign(this, { interval, timeoutTicks, seed, record, twoSteps, sharesChecking })
    const keyrings = range(n).map((place) => simulatedKeyring(`replica ${place}`))
    const members = keyrings.map(({ publicKey }) => publicKey)
    this.committee = committeeOf(members, f)
    this.members = keyrings.map((keyring, place) => new Member(this, place, keyring))
    for (const member of this.members) member.start()
    this.settle()
  }

  get running() {
    return this.members.filter((member) => member.isUp)
  }

  logs = () => this.running.map((member) => member.log)
  views = () => this.running.map((member) => member.consensus.view)
  sent = (rule) => this.packets.filter(matcher(rule))

  /** Offers an entry without letting anything happen yet. */
  offer(entry, { to = range(this.members.length), ...submission } = {}) {
    for (const { place, consensus } of this.running) {
      if (to.includes(place)) consensus.submit({ bytes: Buffer.from(entry), source: 'client', ...submission })
    }
  }

  /** Each entry gets a batch of its own, if the group can decide it at once. */
  submit(entries, options) {
    for (const entry of [entries].flat()) {
      this.offer(entry, options)
      this.settle()
    }
  }

  drop(rule) {
    this.delay(rule, Infinity)
  }

  delay(rule, ticks) {
    this.#rules.push({ matches: matcher(rule), ticks })
  }

  isolate(place) {
    this.drop(({ from, to }) => from === place || to === place)
  }

  heal() {
    this.#rules = []
  }

  /** Makes the connected replicas believe that all the others want the next view. */
  forceViewChange({ among = this.running.map(({ place }) => place) } = {}) {
    const wish = Math.max(...this.views()) + 1
    for (const from of among) this.inject(from, among, this.status({ wish }))
    this.run(1)
  }

  /** Delivers a message as if `from` had sent it, whatever the rules. */
  inject(from, to, message) {
    for (const place of [to].flat()) this.#deliver(from, place, encode(consensusMessageCodec, message))
    this.settle()
  }

  run(ticks) {
    this.settle()
    for (let left = ticks; left > 0; left--) {
      this.ticks++
      this.nowMs += TICK_MS
      for (const { atTick, deliver } of this.#delayed) if (atTick === this.ticks) deliver()
      this.#delayed = this.#delayed.filter(({ atTick }) => atTick > this.ticks)
      for (const member of this.running) member.tick()
      this.settle()
    }
  }

  /** Returns the ticks that it took. */
  runUntil(done, limitTicks) {
    const start = this.ticks
    while (!done() && this.ticks - start < limitTicks) this.run(1)
    expect(done(), `${done} within ${limitTicks} ticks`).toBe(true)
    return this.ticks - start
  }

  expectLogs(log) {
    expect(this.logs()).toEqual(this.running.map(() => log))
  }

  // What a faulty member can make with its own key.

  body(entries, time = this.nowMs) {
    return encode(batchCodec, { time, entries: entries.map((entry) => Buffer.from(entry)) })
  }

  vote(signer, kind, body, { view = 0, position = 1, committee = this.committee } = {}) {
    const ballot = { view, position, digest: digestOf(body) }
    const signature = this.members[signer].keyring.sign(
      voteStatement(committee, purposesOf(kind, this.twoSteps)[0], ballot),
    )
    return { kind, ...ballot, signature }
  }

  proposal(signer, body, where) {
    return { ...this.vote(signer, 'prepare', body, where), kind: 'propose', body }
  }

  certificate(signers, phase, body, { view = 0, position = 1 } = {}) {
    const sign = (signer) => this.vote(signer, phase, body, { view, position }).signature
    const signatures = signers.map((signer) => ({ signer, signature: sign(signer) }))
    return { view, position, digest: digestOf(body), signatures }
  }

  status(fields) {
    return { kind: 'status', view: 0, active: true, wish: 0, decided: 0, stable: 0, ...fields }
  }

  // For members.

  later(task, delayMs = 0) {
    if (delayMs > 0) this.#delayed.push({ atTick: this.ticks + Math.ceil(delayMs / TICK_MS), deliver: task })
    else this.#tasks.push(task)
  }

  settle() {
    while (this.#tasks.length > 0) for (const task of this.#tasks.splice(0)) task()
  }

  send(from, places, message) {
    this.#recordVote(from, message)
    const encoded = encode(consensusMessageCodec, message)
    for (const to of places) {
      const packet = { ...message, from, to, message }
      if (this.record) this.packets.push(packet)
      const ticks = this.#rules.find(({ matches }) => matches(packet))?.ticks ?? 0
      const deliver = () => this.#deliver(from, to, encoded)
      if (ticks === 0) deliver()
      else if (ticks < Infinity) this.#delayed.push({ atTick: this.ticks + ticks, deliver })
    }
    this.onSend?.(from, message)
  }

  recordDecision({ position, digest }) {
    expectOne(this.#decisions, `the batch decided at ${position}`, digest)
  }

  #recordVote(from, { kind, view, position, digest, body }) {
    if (kind !== 'propose' && kind !== 'prepare' && kind !== 'commit') return
    const name = `${from}'s ${kind === 'commit' ? kind : 'prepare'} in view ${view} at ${position}`
    expectOne(this.#votes, name, digest ?? digestOf(body))
  }

  #deliver(from, to, encoded) {
    const member = this.members[to]
    this.later(() => member.isUp && member.consensus.receive(from, decode(consensusMessageCodec, encoded)))
  }
}

function expectOne(seen, name, digest) {
  const hex = toHex(digest)
  if (!seen.has(name)) seen.set(name, hex)
  else if (seen.get(name) !== hex) expect.fail(`${name} has two values`)
}

export const simulateGroup = (options = {}) => new Group(options)

import { equalBytes, NO_BYTES } from '../codec/index.js'
import { MAX_REQUEST_CALLS, type MessageOf, REQUEST_TARGET_BYTES } from '../wire/index.js'
import { agreedAnswer, type Call } from './call.js'
import type { Caller, GroupLink } from './group-link.js'

const PATIENCE_TICKS = 6
/** Replicas hold only so many reads, so the rest wait here. */
const MAX_READS_OUT = 2048

/** An empty reply declines the read, and agrees with no other. */
const agree = (a: Uint8Array, b: Uint8Array): boolean => a.length > 0 && equalBytes(a, b)

/**
 * Reads of one partition that skip ordering. Each needs a quorum of equal answers, and not a weak one: a
 * correct replica may be behind. Any that does not get them is ordered instead.
 */
export class Reads {
  private next = 0
  private readonly queue = new Set<Call>()
  private readonly out = new Map<number, { call: Call; tick: number }>()
  /** The last read to be answered, and when. Replicas answer in order, so later ones are not yet late. */
  private answered = { number: -1, tick: 0 }

  constructor(
    private readonly caller: Caller,
    private readonly link: GroupLink,
    private readonly order: (call: Call) => void,
  ) {}

  add(call: Call): void {
    this.queue.add(call)
    call.release = () => this.queue.delete(call)
  }

  flush(): void {
    while (this.queue.size > 0 && this.out.size < MAX_READS_OUT) {
      const first = this.next
      const calls = []
      let bytes = 0
      for (const call of this.queue) {
        if (calls.length === MAX_REQUEST_CALLS || bytes > REQUEST_TARGET_BYTES) break
        const number = this.next++
        bytes += call.request.args.length
        calls.push(call.request)
        this.queue.delete(call)
        this.out.set(number, { call, tick: this.caller.ticks })
        call.release = () => this.out.delete(number)
      }
      this.caller.send(this.link.committee.keys, { kind: 'read', first, calls })
    }
  }

  onAnswers(member: number, { epoch, replies }: MessageOf<'read-answers'>): void {
    const { committee } = this.link
    for (const { number, answer: encoded, hint } of replies) {
      const read = this.out.get(number)
      if (!read) continue
      const { call } = read
      const votes = (call.replies ??= committee.tally())
      const answer = agreedAnswer(votes, 'quorum', member, epoch === committee.epoch ? encoded : NO_BYTES)
      call.hint ??= hint
      if (answer) this.answered = { number, tick: this.caller.ticks }
      if (answer) this.caller.answer(call, answer)
      else if (votes.isDeadlocked('quorum', agree)) this.fallBack(call)
    }
  }

  tick(): void {
    const { answered } = this
    for (const [number, { call, tick }] of this.out) {
      const since = number > answered.number ? Math.max(tick, answered.tick) : tick
      if (this.caller.ticks - since < PATIENCE_TICKS) break
      this.fallBack(call)
    }
  }

  orderAll(): void {
    for (const { call } of this.out.values()) this.fallBack(call)
  }

  private fallBack(call: Call): void {
    call.release?.()
    call.replies = undefined
    call.hint = undefined
    this.order(call)
  }
}

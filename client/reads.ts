import { tryDecode } from '../codec/index.js'
import { answerCodec } from '../response-models/index.js'
import { MAX_REQUEST_CALLS, type MessageOf, REQUEST_TARGET_BYTES } from '../wire/index.js'
import { type Call, Votes } from './call.js'
import type { Caller, GroupLink } from './group-link.js'

const PATIENCE_TICKS = 6
/** Replicas hold only so many reads, so the rest wait here. */
const MAX_READS_OUT = 2048

/**
 * Reads of one partition that skip ordering. Each needs a quorum of equal answers, and not f + 1: a
 * correct replica may be behind. Any that does not get them is ordered instead.
 */
export class Reads {
  private next = 0
  private readonly queue = new Set<Call>()
  private readonly out = new Map<number, { call: Call; tick: number; best: number }>()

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
        this.out.set(number, { call, tick: this.caller.ticks, best: 0 })
        call.release = () => this.out.delete(number)
      }
      this.caller.send(this.link.lineup.keys, { kind: 'read', first, calls })
    }
  }

  onAnswers(member: number, { epoch, replies }: MessageOf<'read-answers'>): void {
    const { committee, epoch: known } = this.link.lineup
    for (const { number, answer: encoded, hint } of replies) {
      const read = this.out.get(number)
      if (!read) continue
      const { call } = read
      const counts = epoch === known && encoded.length > 0
      const size = call.votes.add(member, counts ? encoded : Uint8Array.of(0xff, member))
      call.hint ??= hint
      if (counts) read.best = Math.max(read.best, size)
      const answer = counts && committee.isQuorum({ size }) && tryDecode(answerCodec, encoded)
      if (answer) this.caller.answer(call, answer)
      else if (!committee.isQuorum({ size: read.best + committee.size - call.votes.count }))
        this.fallBack(call)
    }
  }

  tick(): void {
    for (const { call, tick } of this.out.values()) {
      if (this.caller.ticks - tick < PATIENCE_TICKS) break
      this.fallBack(call)
    }
  }

  orderAll(): void {
    for (const { call } of this.out.values()) this.fallBack(call)
  }

  private fallBack(call: Call): void {
    call.release?.()
    call.votes = new Votes()
    call.hint = undefined
    this.order(call)
  }
}

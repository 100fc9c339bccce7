/**
 * Answers single-partition reads without ordering them.
 *
 * A write that has completed was prepared by a quorum, and the client needs a quorum of equal answers.
 * So one correct replica among those has prepared the write, and it answers only once it has applied
 * everything it has ever prepared. It declines if the read would depend on an unsettled command.
 */
import { type Address, append, keyOf } from '../../base/index.js'
import type { Consensus } from '../../bft/index.js'
import type { Running } from '../../byzcast/index.js'
import { NO_BYTES } from '../../codec/index.js'
import type { MachineView } from '../../machine/index.js'
import { isCostly } from '../../partitions/index.js'
import type { CallMessage, MessageOf, Reply } from '../../wire/index.js'
import type { Context } from '../context.js'
import { inMessages, replyOf } from './replies.js'

/** Reads that may wait, for the log or for a thread. More are declined, and so get ordered. */
const LIMIT = { reads: 8192, bytes: 16 * 1024 * 1024, ticks: 10 } as const

interface Waiting {
  readonly from: Address
  readonly message: MessageOf<'read'>
  readonly bytes: number
  readonly position: number
  readonly tick: number
}

interface Started {
  readonly from: Address
  readonly number: number
  readonly answer: Running
}

export class FastReads {
  private waiting: Waiting[] = []
  private waitingReads = 0
  private waitingBytes = 0
  private running: Started[] = []
  private machine: MachineView | undefined
  private readonly replies = new Map<Address, Reply[]>()

  constructor(private readonly context: Context) {}

  receive(from: Address, message: MessageOf<'read'>, bytes: number, consensus: Consensus): void {
    const reads = this.waitingReads + this.running.length + message.calls.length
    if (!consensus.isVoter || reads > LIMIT.reads || this.waitingBytes + bytes > LIMIT.bytes) {
      return this.declineAll(from, message)
    }
    this.waiting.push({ from, message, bytes, position: consensus.highestPrepared, tick: this.context.ticks })
    this.waitingReads += Math.max(1, message.calls.length)
    this.waitingBytes += bytes
  }

  /** `machine` is absent if it is not in the current epoch. `draining` holds back new work. */
  advance(machine: MachineView | undefined, draining: boolean, epoch: number): void {
    if (machine !== this.machine) this.running = []
    this.machine = machine
    if (this.waiting.length > 0) this.startWaiting(draining ? undefined : machine)
    if (this.running.length > 0) this.running = this.running.filter((read) => !this.finish(read))
    for (const [to, all] of this.replies) {
      for (const replies of inMessages(all, (reply) => reply)) {
        this.context.send(to, { kind: 'read-answers', epoch, replies })
      }
    }
    this.replies.clear()
  }

  private startWaiting(machine: MachineView | undefined): void {
    let taken = 0
    for (const { from, message, bytes, position, tick } of this.waiting) {
      if (machine && machine.position >= position) {
        for (const [index, call] of message.calls.entries())
          this.start(machine, from, message.first + index, call)
      } else if (this.context.ticks - tick > LIMIT.ticks) this.declineAll(from, message)
      else break
      this.waitingReads -= Math.max(1, message.calls.length)
      this.waitingBytes -= bytes
      taken++
    }
    if (taken > 0) this.waiting = this.waiting.slice(taken)
    machine?.dispatchReads()
  }

  private start(machine: MachineView, from: Address, number: number, call: CallMessage): void {
    const answer = machine.readSettled(keyOf(from), call)
    if (answer) this.running.push({ from, number, answer })
    else this.decline(from, number)
  }

  private finish({ from, number, answer }: Started): boolean {
    if (!answer.job.done) return false
    // Only the log can give every replica the same time and random numbers, or settle that a body is stuck.
    const outcome = answer.job.value
    if (outcome.usedContext || (!outcome.ok && isCostly(outcome.failure))) this.decline(from, number)
    else {
      this.context.count('fast-reads')
      append(this.replies, from, replyOf(number, answer.get().answer!))
    }
    return true
  }

  private declineAll(from: Address, { first, calls }: MessageOf<'read'>): void {
    for (let index = 0; index < calls.length; index++) this.decline(from, first + index)
  }

  private decline(from: Address, number: number): void {
    this.context.count('fast-read-declined')
    append(this.replies, from, { number, answer: NO_BYTES, hint: undefined })
  }
}

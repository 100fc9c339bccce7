/**
 * Answers single-partition reads without ordering them.
 *
 * A write that has completed was prepared by a quorum or accepted by all, and the client needs a quorum of equal
 * answers. So one correct replica among those has backed the write, and it answers only once it has applied everything
 * that it has backed. It declines if the read would depend on an unsettled command.
 */
import { type Address, append, keyOf } from '../../base/index.js'
import type { Consensus } from '../../bft/index.js'
import type { Running } from '../../byzcast/index.js'
import { NO_BYTES } from '../../codec/index.js'
import type { MachineView } from '../../machine/index.js'
import { isCostly } from '../../partitions/index.js'
import type { MessageOf, Reply } from '../../wire/index.js'
import type { Context } from '../context.js'
import type { Deliveries } from './deliveries.js'
import { inMessages, MESSAGE_TARGET_BYTES, replyOf } from './replies.js'

/** Reads that may wait, for the log or for a thread. More are declined, and so get ordered. */
const LIMIT = { reads: 8192, bytes: 16 * 1024 * 1024, ticks: 10 } as const
/**
 * Nothing rations these reads, and the log's commands queue behind them. So only this many run at once, and as many
 * more as threads have finished in the last tick or two.
 */
const LEAST_RUNNING = 16

interface Waiting {
  readonly from: Address
  readonly message: MessageOf<'read'>
  readonly bytes: number
  readonly position: number
  readonly tick: number
  /** How many of its calls have been started. */
  started: number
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
  private finished = { tick: 0, inTick: 0, inTickBefore: 0 }
  private epoch = 0
  private replyBytes = 0
  private machine: MachineView | undefined
  private readonly replies = new Map<Address, Reply[]>()

  constructor(
    private readonly context: Context,
    private readonly deliveries: Deliveries,
  ) {}

  receive(from: Address, message: MessageOf<'read'>, bytes: number, consensus: Consensus): void {
    const reads = this.waitingReads + this.running.length + message.calls.length
    if (!consensus.isVoter || reads > LIMIT.reads || this.waitingBytes + bytes > LIMIT.bytes) {
      return this.declineAll(from, message)
    }
    const tick = this.context.ticks
    this.waiting.push({ from, message, bytes, position: consensus.highestBacked, tick, started: 0 })
    this.waitingReads += Math.max(1, message.calls.length)
    this.waitingBytes += bytes
  }

  /** `machine` is absent if it is not in the current epoch. `draining` holds back new work. */
  advance(machine: MachineView | undefined, draining: boolean, epoch: number): void {
    if (machine !== this.machine) this.running = []
    this.machine = machine
    this.epoch = epoch
    const { ticks } = this.context
    if (ticks > this.finished.tick)
      this.finished = { tick: ticks, inTick: 0, inTickBefore: this.finished.inTick }
    if (this.running.length > 0) this.finishRunning()
    if (this.waiting.length > 0) this.startWaiting(draining ? undefined : machine)
    this.flush()
  }

  private finishRunning(): void {
    const before = this.running.length
    this.running = this.running.filter((read) => !this.finish(read))
    this.finished.inTick += before - this.running.length
  }

  private flush(): void {
    for (const [to, all] of this.replies) {
      for (const replies of inMessages(all, (reply) => reply)) {
        this.deliveries.send(to, { kind: 'read-answers', epoch: this.epoch, replies })
      }
    }
    this.replies.clear()
    this.replyBytes = 0
  }

  private startWaiting(machine: MachineView | undefined): void {
    this.waiting = this.waiting.filter((read) => {
      const { from, message, bytes, position } = read
      if (machine && machine.position >= position) this.startSome(machine, read)
      const isLate = this.context.ticks - read.tick > LIMIT.ticks
      if (read.started < message.calls.length && !isLate) return true
      this.declineAll(from, message, read.started)
      this.waitingReads -= Math.max(1, message.calls.length)
      this.waitingBytes -= bytes
      return false
    })
    machine?.dispatchReads()
  }

  /** A client's reads wait while its link is behind, so their answers never pile up. */
  private startSome(machine: MachineView, read: Waiting): void {
    const { from, message } = read
    const { inTick, inTickBefore } = this.finished
    const mostRunning = LEAST_RUNNING + inTick + inTickBefore
    while (read.started < message.calls.length && this.running.length < mostRunning) {
      if (this.deliveries.isQueued(from)) return
      const number = message.first + read.started
      const answer = machine.readSettled(keyOf(from), message.calls[read.started++]!)
      if (!answer) this.decline(from, number)
      else if (!this.finish({ from, number, answer })) this.running.push({ from, number, answer })
    }
  }

  private finish({ from, number, answer }: Started): boolean {
    if (!answer.job.done) return false
    // Only the log can give every replica the same time and random numbers, or settle that a body is stuck.
    const outcome = answer.job.value
    if (outcome.usedContext || (!outcome.ok && isCostly(outcome.failure))) this.decline(from, number)
    else {
      this.context.count('fast-reads')
      const reply = replyOf(number, answer.get().answer!)
      append(this.replies, from, reply)
      if ((this.replyBytes += reply.answer.length) > 2 * MESSAGE_TARGET_BYTES) this.flush()
    }
    return true
  }

  private declineAll(from: Address, { first, calls }: MessageOf<'read'>, skipped = 0): void {
    for (let index = skipped; index < calls.length; index++) this.decline(from, first + index)
  }

  private decline(from: Address, number: number): void {
    this.context.count('fast-read-declined')
    append(this.replies, from, { number, answer: NO_BYTES, hint: undefined })
  }
}

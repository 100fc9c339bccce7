import { type Address, append, clientAddress } from '../../base/index.js'
import { type Command, entryDepthOf } from '../../byzcast/index.js'
import { type MachineOutput, type Accountant, type SessionView } from '../../machine/index.js'
import { type Failure, failure } from '../../partitions/index.js'
import type { Answer } from '../../response-models/index.js'
import type { MessageOf, PrimaryHint, Reply } from '../../wire/index.js'
import type { Context } from '../context.js'
import { Deliveries } from './deliveries.js'
import { inMessages, MESSAGE_TARGET_BYTES, replyOf } from './replies.js'

type Part = MessageOf<'parts'>['parts'][number]

/** Why a command gave no value. Of a multicast, that is the first partition's failure. */
function firstFailureOf(answer: Answer): Failure {
  if (answer.kind === 'failure') return answer.failure
  if (answer.kind === 'failures') return answer.failures[0]!.failure
  return failure('overloaded', 'The entry group had no room.')
}

/** Gathers what the machine has for clients, so that each gets one message a turn. */
export class Outbox implements MachineOutput {
  readonly deliveries: Deliveries
  private readonly answers = new Map<SessionView, Reply[]>()
  private readonly parts = new Map<Address, Part[]>()
  private gatheredBytes = 0
  private commands = 0

  constructor(
    private readonly context: Context,
    readonly accountant: Accountant,
    readonly primaryHint: () => PrimaryHint,
  ) {
    this.deliveries = new Deliveries(context)
  }

  hasRoom(): boolean {
    return this.deliveries.hasRoom
  }

  opened(to: Address, serial: number, session: number | undefined): void {
    this.context.send(to, { kind: 'opened', ...this.primaryHint(), serial, session })
  }

  answer(session: SessionView, number: number, answer: Answer, encoded: Uint8Array): void {
    append(this.answers, session, replyOf(number, answer, encoded))
    this.gather(encoded.length)
  }

  /** Sends again the answers that are kept for these calls. */
  repeat(session: SessionView, first: number, count: number): void {
    // They may be among those that have yet to leave.
    if (this.deliveries.isBehind(session.address)) return
    for (let number = first; number < first + count; number++) {
      const answer = session.calls.get(number)?.answer
      if (answer) append(this.answers, session, { number, answer, hint: undefined })
    }
    this.flush()
  }

  part({ id, origin, caller, destinations }: Command, answer: Answer): void {
    const { layout, group } = this.context
    const { instance, session, number } = origin!
    const entry = layout.tree.ancestorOf(group, entryDepthOf(id))!
    const part = { entry, session, of: destinations.length, reply: replyOf(number, answer) }
    append(this.parts, clientAddress(caller.key, instance), part)
    this.gather(part.reply.answer.length)
  }

  ordered(command: Command): void {
    this.commands++
    this.context.probe.ordered?.(command)
  }

  hint(command: Command, cause: Failure): void {
    const { code, hint: error } = cause
    this.context.note('warn', 'command-failed', 'A command failed', { command: command.name, code, error })
    this.context.probe.hinted?.(command, cause)
  }

  sealed(parcel: Uint8Array): void {
    this.context.probe.sealed?.(parcel)
  }

  unheard(command: string, answer: Answer): void {
    const cause = firstFailureOf(answer)
    this.context.note('warn', 'follow-up-failed', 'A command that nobody waits for has failed', {
      command,
      code: cause.code,
      reason: cause.message,
      error: cause.hint,
    })
    this.context.probe.unheard?.(command, cause)
  }

  tick(): void {
    this.deliveries.tick()
    this.flush()
  }

  flush(): void {
    const { context, deliveries } = this
    const { epoch, primary } = this.primaryHint()
    for (const [session, all] of this.answers) {
      for (const replies of inMessages(all, (reply) => reply)) {
        deliveries.send(session.address, { kind: 'answers', epoch, primary, session: session.id, replies })
      }
    }
    for (const [to, all] of this.parts) {
      for (const parts of inMessages(all, (part) => part.reply))
        deliveries.send(to, { kind: 'parts', epoch, parts })
    }
    this.answers.clear()
    this.parts.clear()
    context.count('commands', this.commands)
    this.commands = this.gatheredBytes = 0
  }

  private gather(bytes: number): void {
    if ((this.gatheredBytes += bytes) > 2 * MESSAGE_TARGET_BYTES) this.flush()
  }
}

import type { Address } from '../../base/index.js'
import type { Consensus } from '../../bft/index.js'
import { encode } from '../../codec/index.js'
import { digestOf, type Tally } from '../../crypto/index.js'
import {
  agreeingWith,
  isAgreed,
  isHopeless,
  type MachineView,
  type Verdict,
  verdictStatement,
} from '../../machine/index.js'
import { type Answer, answerCodec } from '../../response-models/index.js'
import { entryCodec, type MessageOf } from '../../wire/index.js'
import type { Context } from '../context.js'

const RESEND_TICKS = 5

/** The members' verdicts on one task. It tells them this replica's, and submits what they add up to. */
export class VerdictExchange {
  private own: Uint8Array | undefined
  private sentAtTick = 0
  private entry: Uint8Array | undefined
  private readonly verdicts: Tally<Verdict>

  constructor(
    private readonly context: Context,
    private readonly machine: MachineView,
    private readonly consensus: Consensus,
    private readonly task: number,
    /** Whether the log still waits for the outcome. */
    private readonly isWanted: () => boolean,
  ) {
    this.verdicts = machine.directory.own.tally()
  }

  get hasOwn(): boolean {
    return this.own !== undefined
  }

  give(answer: Answer): void {
    this.announce((this.own = encode(answerCodec, answer)))
  }

  repeatIfDue(): void {
    if (this.own && this.context.ticks >= this.sentAtTick + RESEND_TICKS) this.announce(this.own)
  }

  receive(from: Address, { epoch, answer, signature }: MessageOf<'verdict'>): void {
    const { task } = this
    const committee = this.machine.directory.own
    const signer = committee.placeOf(from)
    if (signer === undefined || epoch !== committee.epoch || this.entry) return
    const digest = digestOf(answer)
    if (
      !committee.signedBy(this.context.keyring, signer, verdictStatement(committee, task, digest), signature)
    )
      return
    const all = this.verdicts.add(signer, { signer, digest, signature })
    const isDecided = isAgreed(all, task, answer)
    if (!isDecided && !isHopeless(all, task)) return
    const proof = isDecided
      ? { answer, verdicts: agreeingWith(all, digest).values() }
      : { answer: undefined, verdicts: all.values() }
    this.submit((this.entry = encode(entryCodec, { kind: 'effect', epoch, task, ...proof })))
  }

  private announce(answer: Uint8Array): void {
    const { context, task } = this
    const { keyring } = context
    const committee = this.machine.directory.own
    const { keys, epoch } = committee
    const signature = keyring.sign(verdictStatement(committee, task, digestOf(answer)))
    const verdict = { kind: 'verdict' as const, epoch, task, answer, signature }
    this.sentAtTick = context.ticks
    context.send(
      keys.filter((key) => key !== keyring.publicKey),
      verdict,
    )
    if (this.entry) this.submit(this.entry)
    else this.receive(keyring.publicKey, verdict)
  }

  private submit(bytes: Uint8Array): void {
    this.consensus.submit({ bytes, source: 'effects', reserved: true, wanted: this.isWanted })
  }
}

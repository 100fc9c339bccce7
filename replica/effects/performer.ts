/** One replica's part in effects: it makes each call, tells its group the result, and counts what it is told. */
import type { Address } from '../../base/index.js'
import type { Consensus } from '../../bft/index.js'
import { encode } from '../../codec/index.js'
import { digestOf, type Tally } from '../../crypto/index.js'
import {
  agreeingWith,
  dueAtOf,
  isHopeless,
  type MachineView,
  type Task,
  type Verdict,
  verdictStatement,
} from '../../machine/index.js'
import type { Effect } from '../../partitions/index.js'
import { type Answer, answerCodec } from '../../response-models/index.js'
import { entryCodec, type MessageOf } from '../../wire/index.js'
import type { Context } from '../context.js'

export interface OutsideRequest {
  readonly effect: Effect
  /** An encoded value. */
  readonly input: Uint8Array
  readonly key: string
  readonly undoes: string | undefined
}

/** Performs an effect. `done` gets a result or a refusal, or else the text of an error. Returns a way to abort. */
export type Outside = (request: OutsideRequest, done: (outcome: Answer | string) => void) => () => void

const MAX_CALLS = 256
const RESEND_TICKS = 5
const RETRY_TICKS = { first: 2, most: 40 } as const

interface Attempt {
  abort: (() => void) | undefined
  answer: Uint8Array | undefined
  failures: number
  dueAtTick: number
  readonly verdicts: Tally<Verdict>
  entry: Uint8Array | undefined
}

export class Performer {
  /** For the oldest open effects only. Every replica picks the same ones, so they meet. */
  private readonly attempts = new Map<number, Attempt>()

  constructor(
    private readonly context: Context,
    private readonly machine: MachineView,
    private readonly consensus: Consensus,
    private readonly outside: Outside,
  ) {}

  /** A replica that is replaying the log leaves effects alone, since they may long have ended. */
  advance(): void {
    const { machine, attempts, context } = this
    const { effects } = machine
    if (effects.size + attempts.size === 0) return
    for (const [id, { abort }] of attempts) {
      if (effects.has(id)) continue
      abort?.()
      attempts.delete(id)
    }
    if (machine.position < this.consensus.decided - 1) return
    let room = MAX_CALLS
    for (const task of effects.values()) {
      if (context.now() < task.startAt || context.now() > dueAtOf(task)!) continue
      if (room-- === 0) break
      const fresh = { abort: undefined, answer: undefined, entry: undefined, failures: 0, dueAtTick: 0 }
      const attempt = attempts.get(task.id) ?? { ...fresh, verdicts: machine.directory.own.tally<Verdict>() }
      attempts.set(task.id, attempt)
      if (attempt.abort || context.ticks < attempt.dueAtTick) continue
      if (attempt.answer) this.announce(task.id, attempt, attempt.answer)
      else this.perform(task, attempt)
    }
  }

  receive(from: Address, { epoch, task, answer, signature }: MessageOf<'verdict'>): void {
    const committee = this.machine.directory.own
    const [signer, attempt] = [committee.placeOf(from), this.attempts.get(task)]
    if (!attempt || signer === undefined || epoch !== committee.epoch || attempt.entry) return
    const digest = digestOf(answer)
    if (
      !committee.signedBy(this.context.keyring, signer, verdictStatement(committee, task, digest), signature)
    )
      return
    const all = attempt.verdicts.add(signer, { signer, digest, signature })
    const agreeing = agreeingWith(all, digest)
    const isAgreed = agreeing.reaches('weakQuorum')
    if (!isAgreed && !isHopeless(all)) return
    const proof = isAgreed
      ? { answer, verdicts: agreeing.values() }
      : { answer: undefined, verdicts: all.values() }
    attempt.entry = encode(entryCodec, { kind: 'effect', epoch, task, ...proof })
    this.submit(task, attempt)
  }

  close(): void {
    for (const { abort } of this.attempts.values()) abort?.()
    this.attempts.clear()
  }

  private perform({ id, key, work }: Task, attempt: Attempt): void {
    const { context, machine } = this
    if (work.kind !== 'action' || work.action.kind !== 'effect') return
    const { name, input } = work.action
    const effect = machine.application.effects.get(name)
    const done = (outcome: Answer | string): void => {
      if (this.attempts.get(id) !== attempt) return
      attempt.abort = undefined
      if (typeof outcome !== 'string')
        return this.announce(id, attempt, (attempt.answer = encode(answerCodec, outcome)))
      context.note('warn', 'effect-failed', 'An effect failed, and will be tried again', {
        effect: name,
        error: outcome,
      })
      attempt.dueAtTick =
        context.ticks + Math.min(RETRY_TICKS.first * 2 ** attempt.failures++, RETRY_TICKS.most)
    }
    if (!effect) return done('this version of the application has no such effect')
    context.count('effect-performed')
    attempt.abort = this.outside({ effect, input, key, undoes: work.undoes }, (outcome) =>
      context.run(() => done(outcome)),
    )
  }

  private announce(task: number, attempt: Attempt, answer: Uint8Array): void {
    const { keyring } = this.context
    const committee = this.machine.directory.own
    const { keys, epoch } = committee
    const signature = keyring.sign(verdictStatement(committee, task, digestOf(answer)))
    const verdict = { kind: 'verdict' as const, epoch, task, answer, signature }
    attempt.dueAtTick = this.context.ticks + RESEND_TICKS
    this.context.send(
      keys.filter((key) => key !== keyring.publicKey),
      verdict,
    )
    if (attempt.entry) this.submit(task, attempt)
    else this.receive(keyring.publicKey, verdict)
  }

  private submit(task: number, attempt: Attempt): void {
    const wanted = (): boolean => this.attempts.get(task) === attempt && this.machine.effects.has(task)
    this.consensus.submit({ bytes: attempt.entry!, source: 'effects', reserved: true, wanted })
  }
}

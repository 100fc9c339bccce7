/** Serves those who read from one node: observers, backups, proofs, change feeds and stale reads. */
import { type Address, keyOf } from '../../base/index.js'
import type { Checkpoint, Decision } from '../../bft/index.js'
import type { Running } from '../../byzcast/index.js'
import { decode } from '../../codec/index.js'
import type { MachineView } from '../../machine/index.js'
import {
  MAX_LOG_BATCHES,
  MAX_VOIDS,
  type Message,
  type MessageOf,
  rulesAt,
  type Settings,
  summaryCodec,
  type Void,
  writtenForm,
} from '../../wire/index.js'
import type { ApplierView } from '../apply/ports.js'
import type { Context } from '../context.js'
import type { VoidStore } from '../runs/void-store.js'
import { replyOf } from './replies.js'

const MIB = 1024 * 1024

/** All readers share these, so that however many there are, the group's own work comes first. */
const READING_LIMITS = {
  bytesPerTick: 4 * MIB,
  /** What the smallest answer is charged, and so at most 1,024 of them a tick. */
  leastBytes: 4096,
  /** No key gets more than this share of a tick's bytes. */
  shareOfKey: 0.5,
  logBytes: MIB,
  peeks: 1024,
  /** A backup's checkpoint is kept this long after it was last asked about. */
  cutTicks: 600,
} as const

/** Where a node finds the log that it serves. */
export interface LogSource {
  readonly epoch: number
  /** The last position that it has. */
  readonly decided: number
  readonly stable: Checkpoint | undefined
  /** What the log began with, if this node has applied it from there. */
  firstSettings(): Settings | undefined
  decisionAt(position: number): Decision | undefined
  readonly voids: Pick<VoidStore, 'between'>
  /** It may have missed the voids before this position, by fetching state. */
  readonly knowsVoidsFrom: number
}

type Question = MessageOf<'ask-log' | 'ask-changes' | 'ask-proof' | 'ask-cut' | 'peek' | 'state-request'>
const QUESTIONS: readonly Message['kind'][] = [
  'ask-log',
  'ask-changes',
  'ask-proof',
  'ask-cut',
  'peek',
  'state-request',
]

export const isQuestion = (message: Message): message is Question => QUESTIONS.includes(message.kind)

export class QuestionServer {
  private readonly spent = new Map<string, number>()
  private spentInAll = 0
  private peeks: {
    from: Address
    number: number
    machine: MachineView
    position: number
    answer: Running
  }[] = []
  private cut:
    | { mark: Uint8Array; checkpoint: Checkpoint; epoch: number; untilTick: number; release(): void }
    | undefined

  constructor(
    private readonly context: Context,
    private readonly applier: ApplierView,
    private readonly log: () => LogSource,
  ) {}

  /** A question over the limits gets no answer, and is asked again. */
  receive(from: Address, question: Question): void {
    const { machine } = this.applier
    if (!machine || !this.hasBudget(from)) return
    const answer = this.answer(machine, from, question)
    this.charge(
      from,
      Math.max(READING_LIMITS.leastBytes, answer ? this.context.send(from, answer, 'bulk') : 0),
    )
    this.advance()
  }

  onCut(mark: Uint8Array, checkpoint: Checkpoint): void {
    this.cut?.release()
    const pin = this.applier.state.pin()
    const untilTick = this.context.ticks + READING_LIMITS.cutTicks
    this.cut = { mark, checkpoint, epoch: this.log().epoch, untilTick, release: () => pin.release() }
  }

  advance(): void {
    if (this.peeks.length === 0) return
    this.peeks = this.peeks.filter(({ from, number, machine, position, answer }) => {
      if (!answer.job.done) return machine === this.applier.machine
      if (!this.hasBudget(from)) return false
      const reply = replyOf(0, answer.get().answer!)
      this.charge(
        from,
        this.context.send(from, { kind: 'peeked', number, position, time: machine.now, reply }, 'bulk'),
      )
      return false
    })
  }

  tick(): void {
    this.spent.clear()
    this.spentInAll = 0
    if (!this.cut || this.context.ticks < this.cut.untilTick) return
    this.cut.release()
    this.cut = undefined
  }

  private hasBudget(reader: Address): boolean {
    const { bytesPerTick, shareOfKey } = READING_LIMITS
    return this.spentInAll < bytesPerTick && (this.spent.get(keyOf(reader)) ?? 0) < bytesPerTick * shareOfKey
  }

  private charge(reader: Address, bytes: number): void {
    this.spent.set(keyOf(reader), (this.spent.get(keyOf(reader)) ?? 0) + bytes)
    this.spentInAll += bytes
  }

  private answer(machine: MachineView, from: Address, question: Question): Message | undefined {
    const { directory } = machine
    const { state, saved } = this.applier
    const key = keyOf(from)
    if (question.kind === 'state-request') {
      const response =
        (directory.mayObserve(key) || directory.mayBackUp(key)) && state.serve(from, question.request)
      return response ? { kind: 'state-response', response } : undefined
    }
    const { number } = question
    const { epoch } = this.log()
    const decline = (code: string): Message => ({ kind: 'declined', number, code })
    if (question.kind === 'peek') return this.peek(machine, from, question)
    if (!(question.kind === 'ask-cut' ? directory.mayBackUp(key) : directory.mayObserve(key)))
      return decline('not-authorized')
    switch (question.kind) {
      case 'ask-log':
        // An observer of an earlier release would misread these batches.
        if (this.context.network.insistOn?.(from, machine.settings.latest.level) === false) return undefined
        return this.logFrom(question)
      case 'ask-changes':
        return { kind: 'changes', number, epoch, ...machine.changes(question) }
      case 'ask-proof':
        // The members before signed a handover, so it would look forged. The next checkpoint follows at once.
        if (saved && decode(summaryCodec, saved.summary).next) return undefined
        return saved
          ? { kind: 'proof', number, epoch, checkpoint: saved, proof: state.prove(question.key) }
          : decline('no-checkpoint')
      case 'ask-cut':
        if (this.applier.isCutting && rulesAt(machine.settings.latest.level).waitsForBusyGroups)
          this.charge(from, this.context.send(from, decline('busy'), 'bulk'))
        if (!this.cut) return decline('no-checkpoint')
        this.cut.untilTick = this.context.ticks + READING_LIMITS.cutTicks
        return { kind: 'cut', number, ...this.cut }
    }
  }

  private peek(
    machine: MachineView,
    from: Address,
    { number, call }: MessageOf<'peek'>,
  ): Message | undefined {
    if (this.peeks.length >= READING_LIMITS.peeks || this.applier.isDraining) return undefined
    const answer = machine.readStale(keyOf(from), call)
    const { position, now: time } = machine
    if ('kind' in answer) return { kind: 'peeked', number, position, time, reply: replyOf(0, answer) }
    this.peeks.push({ from, number, machine, position, answer })
    machine.dispatchReads()
    return undefined
  }

  private logFrom({ number, from, voidsFrom }: MessageOf<'ask-log'>): Message {
    const log = this.log()
    const decisions: Decision[] = []
    for (let bytes = 0; decisions.length < MAX_LOG_BATCHES && bytes < READING_LIMITS.logBytes;) {
      const decision = log.decisionAt(from + decisions.length)
      if (!decision) break
      bytes += decision.body.length
      decisions.push(decision)
    }
    const gone = decisions.length === 0 && from <= log.decided
    const first = from === 1 ? log.firstSettings() : undefined
    const settings = first && writtenForm(first)
    const voids = voidsFrom === undefined ? undefined : voidsOf(log, voidsFrom)
    const more = settings || voids ? { settings, voids } : undefined
    return { kind: 'log', number, epoch: log.epoch, gone, stable: log.stable, decisions, more }
  }
}

function voidsOf(log: LogSource, from: number): { upTo: number; proven: Void[] } {
  const all = log.voids.between(from, log.decided)
  const end = from < log.knowsVoidsFrom ? 1 : (all[MAX_VOIDS]?.position ?? log.decided + 1)
  return { upTo: end - 1, proven: all.slice(0, MAX_VOIDS) }
}

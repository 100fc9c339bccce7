/**
 * The tasks that a group's commands have left, as replicated state.
 *
 * What a body asks for is known only when its thread finishes, but bookkeeping may not depend on that.
 * So conclusions are set aside, and taken in once the machine has drained, before the next batch.
 *
 * A follow-up travels edge by edge to its entry group, which sends back a receipt. It stays in the agenda
 * of its home until then, so channels carry no more than agendas hold. Channels deliver exactly once.
 *
 * From protocol level 2 a follow-up that is delayed, or must be tried again, waits in the state. It joins the agenda only when
 * it is due and there is room to spare.
 */
import {
  type AgendaItem,
  type Command,
  type Conclusion,
  kindOf,
  type LayoutView,
  type ReplyTo,
} from '../../byzcast/index.js'
import { added, decode, encode, struct, toHex, uint } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { type CommandRequest, LIMITS, type PlannedAction } from '../../partitions/index.js'
import { type Answer, answerCodec, confirmModel, reduceModel, refusal } from '../../response-models/index.js'
import type { WritableState } from '../../state/index.js'
import { DueList } from '../due-list.js'
import { systemKey } from '../keys.js'
import { type Asked, askedBy, noteOf, replyToOf } from './askers.js'
import { beginSaga, type Progress, takeAnswer } from './saga.js'
import { TaskTable } from './task-table.js'
import { continuation, dueAtOf, resultOf, type Task, taskCodec } from './task.js'
import { nextTry } from './tries.js'

const MIB = 1024 * 1024

const AGENDA_LIMITS = {
  /** A client's command that calls out is admitted only if the most it could add would fit. */
  tasks: 65_536,
  bytes: 64 * MIB,
  /** Each step down a chain has this much more, so that full agendas can always drain. */
  tasksPerDepth: 1024,
  bytesPerDepth: 4 * MIB,
  /** Tasks moved on by the clock in one batch. */
  perBatch: 1024,
  /** Timers and delayed follow-ups join only while it holds less than this, and this many of each kind in one batch. */
  spare: { tasks: 32_768, besideEffects: 8192, bytes: 16 * MIB, perBatch: 256 },
  /** A timer's command that calls out leaves this much of the room to calls. */
  keptForCalls: 1 / 2,
  retryMs: 250,
  /** How long work stands still after a barrier is ordered, so that a second attempt finds none midway. */
  pauseMs: 1000,
} as const

export type IssuedItem = Extract<AgendaItem, { kind: 'issued' }>

export interface AgendaHost {
  readonly layout: LayoutView
  readonly group: string
  now(): number
  keepsDelayedOnDisk(): boolean
  callsOut(command: string): boolean
  /** Whether a barrier is in force here. Tasks stand still meanwhile, so that a backup finds none midway. */
  holdsBarrier(): boolean
  /** The group where a command enters, or why it cannot run. */
  entryOf(request: CommandRequest, caller: Task['caller'], task: number): string | Answer
  /** Takes a follow-up at its entry group. Returns an answer if it goes no further. */
  enter(issued: IssuedItem): Answer | undefined
  send(neighbour: string, item: AgendaItem): void
  answerCall(session: number, number: number, answer: Answer): void
  answerRow(version: number, key: string, answer: Answer): void
  /** A failure that nobody waits to hear of. */
  onUnheard(name: string, answer: Answer): void
}

const countersCodec = struct({ serial: uint, reserved: uint, pausedUntil: uint, delayed: added(uint) })
const TIMEOUT = refusal('effect-timeout', 'No result was agreed in time.')

export class Agenda {
  readonly tasks: TaskTable
  /** How many follow-ups wait in `waiting`. */
  delayed = 0
  private readonly waiting: DueList
  private serial = 0
  /** Commands that entered here and may yet add tasks. */
  private reserved = 0
  private pausedUntil = 0
  private conclusions: [Command, Conclusion][] = []

  constructor(
    private readonly host: AgendaHost,
    state: WritableState,
  ) {
    this.tasks = new TaskTable(state)
    this.waiting = new DueList(state, 'delayed')
    const stored = state.get(systemKey('agenda'))
    if (!stored) return
    const counters = decode(countersCodec, stored)
    this.serial = counters.serial
    this.reserved = counters.reserved
    this.pausedUntil = counters.pausedUntil
    this.delayed = counters.delayed ?? 0
  }

  /** The log time at which a task is next due. */
  get deadline(): number {
    return Math.min(
      this.dueAt ?? Infinity,
      (this.hasSpareRoom ? this.waiting.earliest : undefined) ?? Infinity,
    )
  }

  /** Whether it can take on work that could as well wait. Commands that wait for a dead partition do not count. */
  get hasSpareRoom(): boolean {
    const { spare } = AGENDA_LIMITS
    const { size, effects, bytes } = this.tasks
    return size < spare.tasks && size - effects.size < spare.besideEffects && bytes < spare.bytes
  }

  private get dueAt(): number | undefined {
    const { earliest } = this.tasks
    return earliest && !this.host.holdsBarrier() ? Math.max(dueAtOf(earliest)!, this.pausedUntil) : undefined
  }

  private get isPaused(): boolean {
    return this.host.now() < this.pausedUntil || this.host.holdsBarrier()
  }

  pause(): void {
    this.pausedUntil = this.host.now() + AGENDA_LIMITS.pauseMs
  }

  hasRoomAt(depth: number): boolean {
    const { tasks, bytes, tasksPerDepth, bytesPerDepth } = AGENDA_LIMITS
    return this.hasRoomWithin(tasks + depth * tasksPerDepth, bytes + depth * bytesPerDepth)
  }

  /** Whether a command that may add tasks can enter. */
  hasRoomFor({ issued, extension }: Command): boolean {
    if (!extension?.timer) return this.hasRoomAt(issued?.depth ?? 0)
    const { tasks, bytes, keptForCalls } = AGENDA_LIMITS
    return this.hasRoomWithin(tasks * (1 - keptForCalls), bytes * (1 - keptForCalls))
  }

  reserve(): void {
    this.reserved++
  }

  /** Has `add` add one command after another and give its name, while there is room for those and for their plans. */
  whileSpareRoom(add: () => string | undefined): void {
    const { perBatch, bytes } = AGENDA_LIMITS.spare
    let plansBytes = 0
    for (let count = 0; count < perBatch && this.hasSpareRoom && plansBytes < bytes; count++) {
      const name = add()
      if (name === undefined) return
      if (this.host.callsOut(name)) plansBytes += LIMITS.planBytes
    }
  }

  /** Issues a command on the group's own account. Whoever calls this bounds how many. */
  issue(request: CommandRequest, caller: Task['caller'], replyTo?: ReplyTo): void {
    const work = workOf({ kind: 'command', request })
    const model = (replyTo ? reduceModel : confirmModel).name
    this.tasks.put({
      id: ++this.serial,
      key: '',
      depth: 1,
      caller,
      model,
      replyTo,
      startAt: this.host.now(),
      work,
    })
  }

  /** Called from the pipeline, with the conclusion of a command that calls out or that a task issued. */
  setAside(command: Command, conclusion: Conclusion): void {
    this.conclusions.push([command, conclusion])
  }

  /** Turns the conclusions that were set aside into tasks and replies. */
  takeIn(): void {
    for (const [command, { answer, plan }] of this.conclusions.splice(0)) {
      const { id, name, issued, caller, model, seed, extension } = command
      const replyTo = replyToOf(command, this.host.group, answer === undefined)
      const keyOf = (place: number): string =>
        toHex(digestOf(Buffer.from(`${this.host.group} ${id} ${place} ${seed}`))).slice(0, 32)
      const base = { caller, depth: (issued?.depth ?? 0) + 1, startAt: this.host.now() }
      if (kindOf(command).ending.leavesTasks) this.reserved--
      const again = issued && nextTry(command, answer)
      if (again) {
        const work = workOf({ kind: 'command', request: again.request })
        const startAt = base.startAt + again.delayMs
        const task = {
          id: ++this.serial,
          key: '',
          depth: issued.depth,
          caller,
          model,
          replyTo,
          startAt,
          work,
        }
        if (replyTo) this.tasks.put(task)
        else this.putOff(task)
        continue
      }
      for (const [place, { request, delayMs }] of plan?.followUps.entries() ?? []) {
        const unheard = {
          key: keyOf(place + 1),
          model: confirmModel.name,
          replyTo: undefined,
          startAt: base.startAt + delayMs,
        }
        const task = { ...base, ...unheard, id: ++this.serial, work: workOf({ kind: 'command', request }) }
        if (delayMs > 0 && this.host.keepsDelayedOnDisk()) this.putOff(task)
        else this.tasks.put(task)
      }
      const ending = plan?.ending
      if (answer) this.reply({ replyTo, name, caller, timer: extension?.timer }, answer)
      else if (ending && ending.kind !== 'value') {
        const task = { ...base, id: ++this.serial, key: keyOf(0), model, replyTo }
        if (ending.kind === 'saga') this.carryOn(task, beginSaga(ending))
        else this.tasks.put({ ...task, work: { ...workOf(ending.action), next: ending.next } })
      }
    }
  }

  /** Starts the commands that are due, and times out the effects that are. */
  advance(): void {
    this.whileSpareRoom(() => {
      const due = this.waiting.take(this.host.now())
      if (!due) return undefined
      const task = decode(taskCodec, due.value)
      this.delayed--
      this.tasks.put(task)
      return requestOf(task).name
    })
    for (
      let count = 0;
      count < AGENDA_LIMITS.perBatch && this.host.now() >= (this.dueAt ?? Infinity);
      count++
    ) {
      const task = this.tasks.earliest!
      const { action } = task.work as Extract<Task['work'], { kind: 'action' }>
      if (action.kind === 'effect') this.endEffect(task, TIMEOUT)
      else this.dispatch(task, action.request)
    }
  }

  /** The log has decided how an effect ended. */
  endEffect(task: Task, answer: Answer): void {
    const { next, action } = task.work as Extract<Task['work'], { kind: 'action' }>
    if (next) return this.continueAs(task, continuation(next, resultOf(answer)))
    this.tasks.remove(task.id)
    this.reply({ ...task, name: action.kind }, answer)
  }

  /** Takes an item from a neighbour or from this group, and passes it on if it is for another. */
  route(item: AgendaItem): void {
    const { layout, group } = this.host
    const to = item.kind === 'reply' ? item.replyTo.group : item.to
    if (to !== group) return this.host.send(layout.tree.nextHop(group, to), item)
    if (item.kind === 'issued') return this.onIssued(item)
    if (item.kind === 'reply') return this.onReply(item.replyTo, decode(answerCodec, item.answer))
    const task = this.tasks.get(item.task)
    if (task?.work.kind !== 'sent') return
    if (item.accepted) return this.tasks.remove(task.id)
    const work = workOf({ kind: 'command', request: task.work.request })
    this.tasks.put({ ...task, work, startAt: this.host.now() + AGENDA_LIMITS.retryMs })
  }

  save(state: WritableState): void {
    const { serial, reserved, pausedUntil, delayed } = this
    state.set(
      systemKey('agenda'),
      encode(countersCodec, { serial, reserved, pausedUntil, delayed: delayed || undefined }),
    )
    this.tasks.save(state)
  }

  private hasRoomWithin(tasks: number, bytes: number): boolean {
    const worst = this.tasks.size + (this.reserved + 1) * LIMITS.planActions
    return !this.isPaused && worst <= tasks && this.tasks.bytes < bytes
  }

  private putOff(task: Task): void {
    this.waiting.put(task.startAt, task.id.toString(16).padStart(14, '0'), encode(taskCodec, task))
    this.delayed++
  }

  private dispatch(task: Task, request: CommandRequest): void {
    const { id, caller, model, depth, replyTo } = task
    const to = this.host.entryOf(request, caller, id)
    if (typeof to !== 'string') {
      this.tasks.remove(id)
      return this.reply(askedBy(task, request), to)
    }
    this.tasks.put({ ...task, work: { kind: 'sent', request } })
    this.route({
      kind: 'issued',
      to,
      home: this.host.group,
      task: id,
      request,
      model,
      caller,
      depth,
      replyTo,
    })
  }

  private onIssued(issued: IssuedItem): void {
    const refused: Answer | undefined = this.isPaused ? { kind: 'overloaded' } : this.host.enter(issued)
    // During an upgrade two groups may route differently for a moment.
    const isMisrouted = refused?.kind === 'failure' && refused.failure.code === 'wrong-group'
    const accepted = refused?.kind !== 'overloaded' && !isMisrouted
    this.route({ kind: 'receipt', to: issued.home, task: issued.task, accepted })
    if (refused && accepted) this.reply(askedBy(issued, issued.request), refused)
  }

  private reply(asked: Asked, answer: Answer): void {
    const { replyTo, name, caller } = asked
    const note = noteOf(asked, answer)
    if (note) this.issue(note, caller)
    if (replyTo) this.route({ kind: 'reply', replyTo, answer: encode(answerCodec, answer) })
    else if (answer.kind !== 'value') this.host.onUnheard(name, answer)
  }

  private onReply(replyTo: ReplyTo, answer: Answer): void {
    if (replyTo.kind === 'row') return this.host.answerRow(replyTo.version, replyTo.key, answer)
    if (replyTo.kind !== 'step') return this.host.answerCall(replyTo.session, replyTo.number, answer)
    const task = this.tasks.get(replyTo.saga)
    if (task?.work.kind !== 'saga') return
    if (replyTo.undoing && answer.kind !== 'value') this.host.onUnheard('a compensation', answer)
    this.carryOn(task, takeAnswer(task.work.saga, replyTo.step, replyTo.undoing, answer))
  }

  private carryOn(task: Omit<Task, 'work'>, { saga, launches, result }: Progress): void {
    if (result) return this.continueAs(task, continuation(saga.next, result))
    this.tasks.put({ ...task, work: { kind: 'saga', saga } })
    for (const { step, action, undoing, delayMs } of launches) {
      const key = `${task.key}-${step}`
      this.tasks.put({
        ...task,
        id: ++this.serial,
        key: undoing ? `${key}-undo` : key,
        model: reduceModel.name,
        replyTo: { kind: 'step', group: this.host.group, saga: task.id, step, undoing },
        startAt: this.host.now() + delayMs,
        work: { ...workOf(action), undoes: undoing ? key : undefined },
      })
    }
  }

  private continueAs(task: Omit<Task, 'work'>, request: CommandRequest): void {
    this.tasks.put({ ...task, startAt: this.host.now(), work: workOf({ kind: 'command', request }) })
  }
}

/** Of a task that is a command. */
const requestOf = ({ work }: Task): CommandRequest =>
  (work as { action: Extract<PlannedAction, { kind: 'command' }> }).action.request

const workOf = (action: PlannedAction): Extract<Task['work'], { kind: 'action' }> => ({
  kind: 'action',
  action,
  next: undefined,
  undoes: undefined,
})

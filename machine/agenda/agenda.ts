/**
 * The tasks that a group's commands have left, as replicated state.
 *
 * What a body asks for is known only when its thread finishes, but bookkeeping may not depend on that.
 * So conclusions are set aside, and taken in once the machine has drained, before the next batch.
 *
 * A follow-up travels edge by edge to its entry group, which sends back a receipt. It stays in the agenda
 * of its home until then, so channels carry no more than agendas hold. Channels deliver exactly once. If it may
 * need a next try, the receipt waits until it has concluded, so that the try finds its room still there.
 *
 * From protocol level 2 a follow-up that is delayed, or must be tried again later, waits in the state. It joins the
 * agenda only when it is due and there is room to spare. It is then a background task, as a timer's command is, and
 * so is all that comes of it.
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
import { type CommandRequest, type PlannedAction } from '../../partitions/index.js'
import { type Answer, answerCodec, confirmModel, reduceModel, refusal } from '../../response-models/index.js'
import type { WritableState } from '../../state/index.js'
import type { Rules } from '../../wire/index.js'
import { DueList } from '../due-list.js'
import { systemKey } from '../keys.js'
import { type Asked, askedBy, noteOf, replyToOf } from './askers.js'
import { beginSaga, type Progress, takeAnswer } from './saga.js'
import { TaskTable } from './task-table.js'
import { continuation, dueAtOf, resultOf, type Task, taskCodec } from './task.js'
import { mayNeedNextTry, type NextTry, nextTry } from './tries.js'

const AGENDA_LIMITS = {
  /** Tasks moved on by the clock in one batch. */
  perBatch: 1024,
  /** Timers that join in one batch, and as many delayed follow-ups. */
  joiningPerBatch: 256,
  retryMs: 250,
  /** How long work stands still after a barrier is ordered, so that a second attempt finds none midway. */
  pauseMs: 1000,
} as const

export type IssuedItem = Extract<AgendaItem, { kind: 'issued' }>

export interface AgendaHost {
  readonly layout: LayoutView
  readonly group: string
  now(): number
  rules(): Pick<Rules, 'hasDataModel' | 'drainsAgendas'>
  /** Whether a barrier is in force here. Tasks stand still meanwhile, so that a backup finds none midway. */
  holdsBarrier(): boolean
  /** The group where a command enters, or why it cannot run. */
  entryOf(request: CommandRequest, caller: Task['caller'], task: number): string | Answer
  /** Takes a follow-up at its entry group. Returns it if it has entered, and otherwise an answer. */
  enter(item: IssuedItem, issued: Command['issued']): Command | Answer
  send(neighbour: string, item: AgendaItem): void
  answerCall(session: number, number: number, answer: Answer): void
  answerRow(version: number, key: string, answer: Answer): void
  /** A failure that nobody waits to hear of. */
  onUnheard(name: string, answer: Answer): void
}

const countersCodec = struct({
  serial: uint,
  reserved: uint,
  pausedUntil: uint,
  background: added(struct({ reserved: uint, delayed: uint })),
})
const TIMEOUT = refusal('effect-timeout', 'No result was agreed in time.')

export class Agenda {
  readonly tasks: TaskTable
  /** How many follow-ups wait in `waiting`. */
  delayed = 0
  private readonly waiting: DueList
  private serial = 0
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
    this.pausedUntil = counters.pausedUntil
    this.tasks.foreground.reserved = counters.reserved
    this.tasks.background.reserved = counters.background?.reserved ?? 0
    this.delayed = counters.background?.delayed ?? 0
  }

  /** The log time at which a task is next due. */
  get deadline(): number {
    return Math.min(
      this.dueAt ?? Infinity,
      (this.hasSpareRoom ? this.waiting.earliest : undefined) ?? Infinity,
    )
  }

  /** Whether it can take on work that could as well wait on disk. */
  get hasSpareRoom(): boolean {
    return this.tasks.background.hasSpare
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

  /** Whether a command that may add tasks can enter. */
  hasRoomFor({ issued }: Command): boolean {
    const [room, depth] = [this.tasks.roomOf(issued?.task), issued?.depth ?? 0]
    return (
      !this.isPaused && (room.admitsAt(depth) || (this.host.rules().drainsAgendas && room.drainsAt(depth)))
    )
  }

  reserve({ issued }: Command): void {
    this.tasks.roomOf(issued?.task).reserved++
  }

  /** Begins a batch. Delayed follow-ups and timers that are due join by turns, while there is room to spare. */
  join(issueTimer: () => boolean): void {
    for (let turn = 0; turn < AGENDA_LIMITS.joiningPerBatch && this.hasSpareRoom; turn++) {
      const due = this.waiting.take(this.host.now())
      if (due) {
        this.delayed--
        this.tasks.put({ ...decode(taskCodec, due.value), isBackground: true })
      }
      if (!issueTimer() && !due) return
    }
  }

  /** Issues a command on the group's own account. Whoever calls this bounds how many. */
  issue(request: CommandRequest, { caller, isBackground, replyTo }: Omit<Asked, 'name'>): void {
    const work = workOf({ kind: 'command', request })
    const model = (replyTo ? reduceModel : confirmModel).name
    this.tasks.put({
      id: ++this.serial,
      key: '',
      depth: 1,
      caller,
      model,
      isBackground,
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
      const isBackground = issued?.task?.isBackground || undefined
      const base = { caller, isBackground, depth: (issued?.depth ?? 0) + 1, startAt: this.host.now() }
      if (kindOf(command).ending.leavesTasks) this.tasks.roomOf(issued?.task).reserved--
      if (issued?.task && mayNeedNextTry(command)) {
        const [again, home] = [nextTry(command, answer), { to: issued.task.home, task: issued.task.id }]
        this.route(
          again ? { kind: 'again', ...home, ...again } : { kind: 'receipt', ...home, accepted: true },
        )
        if (again) continue
      }
      for (const [place, { request, delayMs }] of plan?.followUps.entries() ?? []) {
        const unheard = {
          key: keyOf(place + 1),
          model: confirmModel.name,
          replyTo: undefined,
          startAt: base.startAt + delayMs,
        }
        const task = { ...base, ...unheard, id: ++this.serial, work: workOf({ kind: 'command', request }) }
        if (delayMs > 0 && this.host.rules().hasDataModel) this.putOff(task)
        else this.tasks.put(task)
      }
      const ending = plan?.ending
      if (answer) this.reply({ replyTo, name, caller, isBackground, timer: extension?.timer }, answer)
      else if (ending && ending.kind !== 'value') {
        const task = { ...base, id: ++this.serial, key: keyOf(0), model, replyTo }
        if (ending.kind === 'saga') this.carryOn(task, beginSaga(ending))
        else this.tasks.put({ ...task, work: { ...workOf(ending.action), next: ending.next } })
      }
    }
  }

  /** Starts the commands that are due, and times out the effects that are. */
  advance(): void {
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
    if (item.kind === 'again') this.tryAgain(task, item)
    else if (item.accepted) this.tasks.remove(task.id)
    else this.tasks.put(this.asCommand(task, task.work.request, AGENDA_LIMITS.retryMs))
  }

  save(state: WritableState): void {
    const { serial, pausedUntil, delayed, tasks } = this
    const { reserved } = tasks.background
    const background = reserved + delayed > 0 ? { reserved, delayed } : undefined
    const counters = { serial, reserved: tasks.foreground.reserved, pausedUntil, background }
    state.set(systemKey('agenda'), encode(countersCodec, counters))
    tasks.save(state)
  }

  private putOff(task: Task): void {
    this.waiting.put(task.startAt, task.id.toString(16).padStart(14, '0'), encode(taskCodec, task))
    this.delayed++
  }

  private dispatch(task: Task, request: CommandRequest): void {
    const { id, caller, model, depth, isBackground, replyTo } = task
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
      isBackground,
      replyTo,
    })
  }

  /** The task has kept its room meanwhile. If it must wait, and nobody waits for it, it gives that up. */
  private tryAgain(task: Task, { request, delayMs }: NextTry): void {
    const next = this.asCommand(task, request, delayMs)
    if (delayMs === 0 || task.replyTo) return this.tasks.put(next)
    this.tasks.remove(task.id)
    this.putOff(next)
  }

  private onIssued(issued: IssuedItem): void {
    const { home, task: id, depth, isBackground = false, replyTo } = issued
    const task = this.host.rules().hasDataModel ? { home, id, isBackground } : undefined
    const taken: Command | Answer = this.isPaused
      ? { kind: 'overloaded' }
      : this.host.enter(issued, { depth, task, replyTo })
    if (!('kind' in taken) && mayNeedNextTry(taken)) return
    const refused = 'kind' in taken ? taken : undefined
    // During an upgrade two groups may route differently for a moment.
    const isMisrouted = refused?.kind === 'failure' && refused.failure.code === 'wrong-group'
    const accepted = refused?.kind !== 'overloaded' && !isMisrouted
    this.route({ kind: 'receipt', to: home, task: id, accepted })
    if (refused && accepted) this.reply(askedBy(issued, issued.request), refused)
  }

  private reply(asked: Asked, answer: Answer): void {
    const { replyTo, name } = asked
    const note = noteOf(asked, answer)
    if (note) this.issue(note, { ...asked, replyTo: undefined })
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
    this.tasks.put(this.asCommand(task, request, 0))
  }

  private asCommand(task: Omit<Task, 'work'>, request: CommandRequest, delayMs: number): Task {
    return { ...task, startAt: this.host.now() + delayMs, work: workOf({ kind: 'command', request }) }
  }
}

const workOf = (action: PlannedAction): Extract<Task['work'], { kind: 'action' }> => ({
  kind: 'action',
  action,
  next: undefined,
  undoes: undefined,
})

/** A group's replicated state machine. Its state is a function of the batches it is given. */
import { type Address, ByzgroveError, clientAddress } from '../base/index.js'
import { type Batch, MAX_BATCH_ENTRIES } from '../bft/index.js'
import {
  BACKUP,
  type Command,
  commandId,
  type Conclusion,
  Executor,
  isAgendaItem,
  type Pending,
  Pipeline,
  ready,
  type Release,
  Settler,
  unsettledCodec,
} from '../byzcast/index.js'
import { copyBytes, decode, encode, equalBytes, struct, toBinary, tryDecode, uint } from '../codec/index.js'
import type { Keyring } from '../crypto/index.js'
import { type Failure, MIGRATION, Scheduler, type WorkerPool } from '../partitions/index.js'
import { type Answer, answerCodec, reduceModel, refusal } from '../response-models/index.js'
import type { WritableState } from '../state/index.js'
import {
  type CallMessage,
  entryCodec,
  type EntryOf,
  type Layout,
  type LogEntry,
  requestCodec,
  requestStatement,
} from '../wire/index.js'
import { Agenda, type AgendaHost, outcomeOf } from './agenda/index.js'
import { Channels } from './channels.js'
import { Directory, type DirectoryRecord } from './directory.js'
import { Feed } from './feed.js'
import { checkCall, entryOf, type Stamp } from './intake.js'
import { recordsUnder, setRecord, systemKey } from './keys.js'
import { takeReserved } from './reserved.js'
import { type Session, Sessions } from './sessions.js'

/** What the machine has to say. None of it feeds back into its state. */
export interface MachineOutput {
  opened(to: Address, serial: number, session: number | undefined): void
  answer(session: Session, number: number, answer: Answer, encoded: Uint8Array): void
  part(command: Command, answer: Answer): void
  ordered(command: Command): void
  hint(command: Command, failure: Failure): void
  unheard(name: string, answer: Answer): void
}

export interface MachineOptions {
  readonly layout: Layout
  readonly group: string
  readonly releases: ReadonlyMap<number, Release>
  readonly genesis: DirectoryRecord
  /** Used only to verify. */
  readonly keyring: Keyring
  readonly workers: WorkerPool | undefined
  readonly output: MachineOutput
}

export interface MachineListener {
  /** Jobs have finished on threads. */
  onProgress(): void
  onFault(error: unknown): void
}

const countersCodec = struct({ now: uint, serial: uint })
const CUT_TOO_LATE = refusal(
  'backup-unsettled',
  'The backup could not be cut: writes followed it too closely.',
)
const SHARED_ANSWER_BYTES = 32
const OVERLOADED: Answer = { kind: 'overloaded' }

export class Machine {
  readonly pipeline = new Pipeline()
  readonly directory: Directory
  readonly sessions: Sessions
  readonly channels: Channels
  readonly settler: Settler
  readonly executor: Executor
  readonly scheduler: Scheduler
  readonly agenda: Agenda
  readonly feed: Feed
  /** The log's clock, which never goes back. */
  now = 0
  /** Something has happened that must reach a checkpoint at the end of this batch. */
  wantsCheckpoint = false
  /** Results must be in before the next batch, since they add to the agenda. */
  wantsBarrier = false
  /** The mark of the backup that this batch has cut. */
  cutMark: Uint8Array | undefined
  private serial = 0
  private seed = ''
  private savedSlots: string[] = []
  private lastAnswer: { value: Uint8Array; encoded: Uint8Array } | undefined

  constructor(
    readonly options: MachineOptions,
    private readonly state: WritableState,
    /** The last batch that `state` includes. */
    public position: number,
    listener: MachineListener,
  ) {
    const { layout, group, releases, keyring, workers, output } = options
    const { tree, partitioner } = layout
    const { sessionTimeoutMs, maxUnsettled, readTimeoutMs } = layout.cluster.tuning
    const applications = new Map([...releases].map(([version, { application }]) => [version, application]))
    const scheduler = (this.scheduler = new Scheduler({
      state,
      applications,
      partitioner,
      workers,
      ...listener,
    }))
    const feed = (this.feed = new Feed(state, this.pipeline))
    const releaseOf = (version: number): Release => this.releaseOf(version)
    const onHint = (command: Command, failure: Failure): void => output.hint(command, failure)
    const executor = (this.executor = new Executor({
      tree,
      group,
      partitioner,
      scheduler,
      feed,
      releaseOf,
      onHint,
    }))
    this.directory = new Directory(layout, group, state, options.genesis)
    this.channels = new Channels(group, this.directory, this.pipeline, keyring, state)
    this.sessions = new Sessions(this.pipeline, sessionTimeoutMs)
    this.settler = new Settler({
      tree,
      group,
      executor,
      maxUnsettled,
      readTimeoutMs,
      onOrdered: (command) => this.onOrdered(command),
      send: (neighbour, item) => this.channels.send(neighbour, item),
      answer: (command, conclusion) => this.onConcluded(command, conclusion),
      onCut: (command) => this.onCut(command),
      preview: (command, part) => this.pipeline.after(part.job, () => output.part(command, part.get())),
    })
    this.agenda = new Agenda(this.agendaHost(), state)
    const counters = state.get(systemKey('machine'))
    if (counters) Object.assign(this, decode(countersCodec, counters))
    this.sessions.restore(state)
    const slots = recordsUnder(state, systemKey('slot'), unsettledCodec)
    this.settler.restore(slots)
    this.savedSlots = slots.map(({ command }) => systemKey('slot', command.id))
    for (const { version } of [this.directory, ...slots.map(({ command }) => command)])
      this.releaseOf(version)
  }

  /** Steps that wait for a thread. */
  get backlog(): number {
    return this.pipeline.size + this.scheduler.pending
  }

  /** The log time at which something is next due. An idle group must order a batch then. */
  get deadline(): number {
    return Math.min(this.settler.deadline ?? Infinity, this.agenda.deadline ?? Infinity)
  }

  releaseOf(version: number): Release {
    const release = this.options.releases.get(version)
    if (release) return release
    const loaded = [...this.options.releases.keys()].join(', ')
    throw new ByzgroveError(
      'version-missing',
      `The cluster runs version ${version} of the application, and this replica has only version ${loaded}. ` +
        'List both under `app` in the cluster file. A new version takes effect through `byzgrove members upgrade`.',
    )
  }

  apply({ position, digest, time, entries }: Batch): void {
    this.position = position
    this.now = Math.max(this.now, time)
    this.seed = toBinary(digest)
    this.sessions.expire(this.now)
    for (const [index, { bytes, own }] of entries.entries()) {
      const entry = tryDecode(entryCodec, bytes)
      if (entry) this.take(entry, own, position * MAX_BATCH_ENTRIES + index)
    }
    this.settler.expire(this.now)
    this.agenda.advance()
    this.channels.seal()
    this.scheduler.flush()
  }

  /** Call with no backlog, between batches. */
  atBarrier(): void {
    this.wantsBarrier = false
    this.agenda.takeIn()
    this.channels.seal()
  }

  /** Writes everything that is not in tables into the state. Call it only with no backlog. */
  save(): void {
    const { state } = this
    this.wantsCheckpoint = false
    state.set(systemKey('machine'), encode(countersCodec, { now: this.now, serial: this.serial }))
    this.directory.save(state)
    this.sessions.save(state)
    this.channels.save(state)
    this.agenda.save(state)
    this.feed.save()
    state.set(systemKey('cut'), this.cutMark)
    this.cutMark = undefined
    for (const key of this.savedSlots) setRecord(state, key, undefined)
    this.savedSlots = this.settler.records().map((record) => {
      const key = systemKey('slot', record.command.id)
      setRecord(state, key, encode(unsettledCodec, record))
      return key
    })
  }

  private take(entry: LogEntry, checked: boolean, id: number): void {
    switch (entry.kind) {
      case 'request':
        return this.takeRequest(entry, checked, id)
      case 'parcel':
        for (const item of this.channels.open(entry, checked)) {
          if (isAgendaItem(item)) this.agenda.route(item)
          else this.settler.receive(entry.from, item)
        }
        return
      case 'effect': {
        const task = this.agenda.tasks.effects.get(entry.task)
        const outcome = task && outcomeOf(this.directory.own, this.options.keyring, entry)
        return outcome && this.agenda.endEffect(task, outcome)
      }
      case 'ack':
        return this.channels.takeAck(entry, checked)
      case 'handover':
        // A checkpoint early in an epoch gives those who join it something to fetch.
        if (this.directory.takeHandover(entry.group, entry.checkpoint, this.options.keyring)) {
          this.wantsCheckpoint = true
        }
        return
      case 'clock':
    }
  }

  private takeRequest(
    { key, request: encoded, signature }: EntryOf<'request'>,
    checked: boolean,
    id: number,
  ): void {
    const { keyring, output } = this.options
    const request = tryDecode(requestCodec, encoded)
    if (!request) return
    const session = request.kind === 'open' ? undefined : this.sessions.get(request.session)
    if (request.kind === 'open' ? !this.directory.admits(key) : session?.key !== key) return
    if (!checked && !keyring.verify(key, requestStatement(this.directory.own, encoded), signature)) return
    if (request.kind === 'open') {
      const { instance, serial } = request
      const opened = this.sessions.open(id, key, instance, serial, this.now)
      return output.opened(clientAddress(key, instance), serial, opened?.id)
    }
    if (request.kind === 'close') return this.sessions.close(session!)
    for (const { first, count } of this.sessions.take(session!, request, this.now)) {
      for (let number = first; number < first + count; number++) {
        this.takeCall(session!, number, request.calls[number - request.first]!)
      }
    }
  }

  private takeCall(session: Session, number: number, call: CallMessage): void {
    const stamp = this.stamp({ instance: session.instance, session: session.id, number }, undefined)
    const taken = call.name.startsWith('@')
      ? takeReserved(this, session.key, call, stamp)
      : this.check(this.directory.callerOf(session.key), call, stamp)
    if ('job' in taken) return this.answer(session, number, taken)
    const refused = 'kind' in taken ? taken : this.enter(taken)
    if (refused) this.answer(session, number, ready(refused))
  }

  private stamp(origin: Stamp['origin'], issued: Stamp['issued']): Stamp {
    const { layout, group } = this.options
    const serial = ++this.serial
    const id = commandId(serial, layout.tree.depthOf(group))
    return { id, now: this.now, seed: this.seed + serial.toString(36), origin, issued }
  }

  private check(caller: Command['caller'] | undefined, call: CallMessage, stamp: Stamp): Command | Answer {
    const { layout, group } = this.options
    return checkCall({ layout, group, release: this.releaseOf(this.directory.version) }, caller, call, stamp)
  }

  /** Returns an answer if there is no room for the command. */
  private enter(command: Command): Answer | undefined {
    const { callsOut, issued } = command
    if (callsOut && !this.agenda.hasRoomAt(issued?.depth ?? 0)) return OVERLOADED
    if (!this.settler.enter(command)) return OVERLOADED
    if (callsOut) this.agenda.reserve()
    return undefined
  }

  private agendaHost(): AgendaHost {
    const { layout, group, output } = this.options
    return {
      tree: layout.tree,
      group,
      now: () => this.now,
      isCutting: () => this.settler.holdsBackup,
      entryOf: (request) => entryOf(layout, this.releaseOf(this.directory.version), request),
      enter: ({ request, model, caller, depth, replyTo }) => {
        const command = this.check(caller, { ...request, model }, this.stamp(undefined, { depth, replyTo }))
        if ('kind' in command) return command
        // A multicast calls out from its `finish`, which no other model runs.
        return this.enter(
          command.callsOut && !command.atomic ? { ...command, model: reduceModel.name } : command,
        )
      },
      send: (neighbour, item) => this.channels.send(neighbour, ready(item)),
      answerCall: (session, number, answer) => this.answer(this.sessions.get(session), number, ready(answer)),
      onUnheard: (name, answer) => output.unheard(name, answer),
    }
  }

  private onOrdered(command: Command): void {
    // Each group stamps the new version from the moment it orders the barrier, which conflicts with all.
    if (command.name === MIGRATION)
      this.directory.setVersion(this.releaseOf(command.version).application.version)
    else if (command.name === BACKUP) this.agenda.pause()
    this.options.output.ordered(command)
  }

  private onConcluded(command: Command, conclusion: Pending<Conclusion>): void {
    const { origin } = command
    const session = origin && this.sessions.get(origin.session)
    // Its keys are freed in the very batch of this partition's cut, so later writes would slip into that.
    if (command.name === BACKUP && this.cutMark && command.destinations.length > 1) {
      return this.answer(session, origin!.number, ready(CUT_TOO_LATE))
    }
    if (!command.callsOut && origin) {
      return this.answer(session, origin.number, { job: conclusion.job, get: () => conclusion.get().answer! })
    }
    this.wantsBarrier = true
    this.pipeline.after(conclusion.job, () => this.agenda.setAside(command, conclusion.get()))
  }

  private onCut({ args }: Command): void {
    this.cutMark = copyBytes(args)
    this.wantsCheckpoint = true
  }

  /** Answers are kept until their clients are done, and runs of them are equal, so those share their bytes. */
  private encoded(answer: Answer): Uint8Array {
    const { lastAnswer } = this
    if (answer.kind !== 'value' || answer.value.length > SHARED_ANSWER_BYTES)
      return encode(answerCodec, answer)
    if (lastAnswer && equalBytes(lastAnswer.value, answer.value)) return lastAnswer.encoded
    return (this.lastAnswer = { value: answer.value, encoded: encode(answerCodec, answer) }).encoded
  }

  private answer(session: Session | undefined, number: number, pending: Pending<Answer>): void {
    const call = session && this.sessions.conclude(session, number)
    if (!call) return
    this.pipeline.after(pending.job, () => {
      const answer = pending.get()
      const encoded = this.encoded(answer)
      this.sessions.keep(session, call, answer, encoded)
      this.options.output.answer(session, number, answer, encoded)
    })
  }
}

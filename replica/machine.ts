/** A group's replicated state machine. Its state is a function of the batches it is given. */
import { type Batch, MAX_BATCH_ENTRIES } from '../bft/index.js'
import {
  type Command,
  commandId,
  Executor,
  type Pending,
  Pipeline,
  ready,
  type Release,
  Settler,
  slotCodec,
} from '../byzcast/index.js'
import {
  ByzgroveError,
  decode,
  encode,
  encodeValue,
  struct,
  toBinary,
  tryDecode,
  uint,
} from '../codec/index.js'
import type { Keyring } from '../crypto/index.js'
import {
  EVERYTHING,
  type Failure,
  MIGRATION,
  Scheduler,
  type WorkerPool,
  type WritableState,
} from '../partitions/index.js'
import { type Address, clientAddress } from '../ports/index.js'
import { type Answer, answerCodec, reduceModel } from '../response-models/index.js'
import {
  type CallMessage,
  CHANGE_COMMAND,
  entryCodec,
  type EntryOf,
  type Layout,
  type LogEntry,
  requestCodec,
  requestStatement,
} from '../wire/index.js'
import { applyChange } from './changes.js'
import { Directory, type DirectoryRecord } from './directory.js'
import { Edges } from './edges.js'
import { checkCall, type Stamp } from './intake.js'
import { recordsUnder, systemKey } from './keys.js'
import { type Session, Sessions } from './sessions.js'

/** What the machine has to say. None of it feeds back into its state. */
export interface MachineOutput {
  opened(to: Address, serial: number, session: number | undefined): void
  answer(session: Session, number: number, answer: Answer, encoded: Uint8Array): void
  part(command: Command, answer: Answer): void
  ordered(command: Command): void
  hint(command: Command, failure: Failure): void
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
const NO_ARGUMENTS = encodeValue([])

export class Machine {
  readonly pipeline = new Pipeline()
  readonly directory: Directory
  readonly sessions: Sessions
  readonly edges: Edges
  readonly settler: Settler
  readonly executor: Executor
  readonly scheduler: Scheduler
  /** The log's clock, which never goes back. */
  now = 0
  /** Something has happened that must reach a checkpoint at the end of this batch. */
  wantsCheckpoint = false
  private serial = 0
  private seed = ''
  private savedSlots: string[] = []

  constructor(
    private readonly options: MachineOptions,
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
    const releaseOf = (version: number): Release => this.releaseOf(version)
    const onHint = (command: Command, failure: Failure): void => output.hint(command, failure)
    const executor = (this.executor = new Executor({
      tree,
      group,
      partitioner,
      scheduler,
      releaseOf,
      onHint,
    }))
    this.directory = new Directory(layout, group, state, options.genesis)
    this.edges = new Edges(group, this.directory, this.pipeline, keyring, state)
    this.sessions = new Sessions(this.pipeline, sessionTimeoutMs)
    this.settler = new Settler({
      ...{ tree, group, executor, maxUnsettled, readTimeoutMs },
      onOrdered: (command) => this.onOrdered(command),
      send: (neighbour, item) => this.edges.send(neighbour, item),
      answer: ({ origin }, answer) =>
        origin && this.answer(this.sessions.get(origin.session), origin.number, answer),
      preview: (command, part) => this.pipeline.after(part.job, () => output.part(command, part.get())),
    })
    const counters = state.get(systemKey('machine'))
    if (counters) Object.assign(this, decode(countersCodec, counters))
    this.sessions.restore(state)
    const slots = recordsUnder(state, systemKey('slot'), slotCodec)
    this.settler.restore(slots)
    this.savedSlots = slots.map(({ command }) => systemKey('slot', command.id))
    for (const { version } of [this.directory, ...slots.map(({ command }) => command)])
      this.releaseOf(version)
  }

  /** Steps that wait for a thread. */
  get backlog(): number {
    return this.pipeline.size + this.scheduler.pending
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
    this.edges.seal()
    this.scheduler.flush()
  }

  /** Writes everything that is not in tables into the state. Call it only with no backlog. */
  save(): void {
    const { state } = this
    this.wantsCheckpoint = false
    state.set(systemKey('machine'), encode(countersCodec, { now: this.now, serial: this.serial }))
    this.directory.save(state)
    this.sessions.save(state)
    this.edges.save(state)
    for (const key of this.savedSlots) state.set(key, undefined)
    this.savedSlots = this.settler.records().map((record) => {
      const key = systemKey('slot', record.command.id)
      state.set(key, encode(slotCodec, record))
      return key
    })
  }

  private take(entry: LogEntry, checked: boolean, id: number): void {
    switch (entry.kind) {
      case 'request':
        return this.takeRequest(entry, checked, id)
      case 'parcel':
        for (const item of this.edges.open(entry, checked)) this.settler.receive(entry.from, item)
        return
      case 'ack':
        return this.edges.takeAck(entry, checked)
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
    if (!checked && !keyring.verify(key, requestStatement(this.directory.own.committee, encoded), signature))
      return
    if (request.kind === 'open') {
      const { instance, serial } = request
      const opened = this.sessions.open(id, key, instance, serial, this.now)
      return output.opened(clientAddress(key, instance), serial, opened?.id)
    }
    if (request.kind === 'close') return this.sessions.close(session!)
    for (const { first, count } of this.sessions.take(session!, request, this.now)) {
      for (let number = first; number < first + count; number++) {
        const refused = this.takeCall(session!, number, request.calls[number - request.first]!)
        if (refused) this.answer(session, number, ready(refused))
      }
    }
  }

  /** Returns an answer if the call goes no further. */
  private takeCall(session: Session, number: number, call: CallMessage): Answer | undefined {
    const { layout, group } = this.options
    const serial = ++this.serial
    const stamp = {
      id: commandId(serial, layout.tree.depthOf(group)),
      now: this.now,
      seed: this.seed + serial.toString(36),
      origin: { instance: session.instance, session: session.id, number },
    }
    const release = this.releaseOf(this.directory.version)
    const command =
      call.name === CHANGE_COMMAND
        ? this.takeChange(session, call, stamp)
        : checkCall({ layout, group, release }, this.directory.callerOf(session.key), call, stamp)
    if ('kind' in command) return command
    return this.settler.enter(command) ? undefined : { kind: 'overloaded' }
  }

  private takeChange({ key }: Session, call: CallMessage, stamp: Stamp): Command | Answer {
    const { layout, group, keyring } = this.options
    const { directory, position } = this
    const { revision } = directory
    const result = applyChange({ layout, group, directory, keyring, position }, call.args)
    // A replica that starts from an updated cluster file cannot replay the log from before the change.
    if (directory.revision > revision) this.wantsCheckpoint = true
    if ('kind' in result) return result
    return {
      ...stamp,
      ...{
        version: result.upgradeTo,
        name: MIGRATION,
        args: NO_ARGUMENTS,
        model: reduceModel.name,
        atomic: false,
      },
      claims: EVERYTHING(true),
      destinations: layout.partitioner.names,
      caller: { key, name: undefined, roles: [] },
    }
  }

  /** Each group stamps the new version from the moment it orders the barrier, which conflicts with all. */
  private onOrdered(command: Command): void {
    if (command.name === MIGRATION)
      this.directory.setVersion(this.releaseOf(command.version).application.version)
    this.options.output.ordered(command)
  }

  private answer(session: Session | undefined, number: number, pending: Pending<Answer>): void {
    const call = session && this.sessions.conclude(session, number)
    if (!call) return
    this.pipeline.after(pending.job, () => {
      const answer = pending.get()
      const encoded = encode(answerCodec, answer)
      this.sessions.keep(session, call, answer, encoded)
      this.options.output.answer(session, number, answer, encoded)
    })
  }
}

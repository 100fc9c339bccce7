import { assert } from '../base/index.js'
import { type Batch, MAX_BATCH_ENTRIES } from '../bft/index.js'
import { type Command, isAgendaItem, kindOf, type Running } from '../byzcast/index.js'
import { decode, encode, toBinary, tryDecode } from '../codec/index.js'
import type { PublicKey } from '../crypto/index.js'
import type { Application, Run } from '../partitions/index.js'
import type { Answer } from '../response-models/index.js'
import type { WritableState } from '../state/index.js'
import {
  type CallMessage,
  entryCodec,
  type LogEntry,
  type MessageOf,
  type Run as CallRun,
  type RunName,
  settingsCodec,
  type SweepProgress,
} from '../wire/index.js'
import { outcomeOf, type Task } from './agenda/index.js'
import { provesBusy } from './busy.js'
import { assemble, type Components, countersCodec, runRulesOf } from './components.js'
import type { ChangesPage } from './feed.js'
import { systemKey } from './keys.js'
import type { MachineListener, MachineOptions } from './options.js'
import { releaseOf } from './releases.js'
import { loadSettler, saveSettler, unsettledKeysOf } from './settler-records.js'
import type {
  ChannelView,
  ClockView,
  DirectoryView,
  MachineView,
  SessionView,
  SettingsView,
  TrialRun,
} from './views.js'

/** How long a read outside the log may take on a worker. A fast one has by then been ordered instead. */
const READ_LIMIT_MS = { fast: 1000, stale: 60_000 } as const

/**
 * A group's replicated state machine. Its state is a function of the batches it is given.
 *
 * Only the applier calls the methods that change it. Other local code holds it as a {@link MachineView}.
 */
export class Machine implements MachineView {
  private readonly parts: Components
  /** Where the last checkpoint keeps its unsettled commands. */
  private unsettledKeys: string[]

  /** `position` is the last batch that `state` includes. */
  constructor(
    private readonly options: MachineOptions,
    private readonly state: WritableState,
    position: number,
    listener: MachineListener,
  ) {
    const { directory, sessions, settler } = (this.parts = assemble(options, state, position, listener))
    sessions.restore(state)
    const records = loadSettler(state)
    settler.restore(records)
    const commands = records.unsettled.map(({ command }) => command)
    this.unsettledKeys = unsettledKeysOf(records)
    // A replica that lacks a version in use must say so now, and not in the middle of a batch.
    for (const { version } of [directory, ...commands]) releaseOf(options.releases, version)
  }

  /** Jobs that have yet to finish on threads. */
  get pendingJobs(): number {
    return this.parts.scheduler.pending
  }

  /** Those jobs, and the steps that wait for them. The machine is drained when there are none. */
  get backlog(): number {
    return this.parts.pipeline.size + this.pendingJobs
  }

  /** Whether jobs that found no room would go on at the next `collect`. */
  get mayResume(): boolean {
    return this.parts.scheduler.mayResume
  }

  get wantsDrain(): boolean {
    return this.parts.batch.wantsDrain
  }

  get wantsCheckpoint(): boolean {
    return this.parts.batch.wantsCheckpoint
  }

  /** The mark of the backup that the next checkpoint is cut for. */
  get backupMark(): Uint8Array | undefined {
    return this.parts.backups.mark
  }

  apply({ position, digest, time, entries }: Batch): void {
    const { batch, clock, sessions, settler, agenda, channels, scheduler, sweep, upgrades, settings } =
      this.parts
    const { timers, indexes, snapshots, expiredAnswers } = this.parts
    assert(position === batch.position + 1, 'batches are applied in order, with no gap')
    assert(!batch.wantsDrain && !batch.wantsCheckpoint, 'what a batch asks for is done before the next')
    batch.position = position
    const before = batch.steady
    clock.advance(time)
    if (settings.rules.recoversClock) sessions.forgiveLeap(batch.steady - before)
    batch.seed = toBinary(digest)
    agenda.join(() => timers.issueNext(batch.now, this.application))
    sweep.advance()
    if (!sweep.isActive && settings.rules.hasDataModel) indexes.onSweepOver()
    sessions.follow(settings.rules)
    sessions.expire()
    for (const [index, { bytes, isChecked }] of entries.entries()) {
      const entry = tryDecode(entryCodec, bytes)
      if (entry) this.take(entry, isChecked, position * MAX_BATCH_ENTRIES + index)
    }
    settler.unpark()
    settler.expire(batch.now)
    upgrades.expire(batch.now)
    snapshots.expire()
    agenda.advance()
    sweep.askForDrain()
    if (snapshots.hasRowsToRemove || batch.now >= expiredAnswers.deadline) batch.wantsDrain = true
    settings.advance(this.parts.directory, position)
    channels.seal()
    scheduler.flush()
  }

  /** Counts the time that bodies spend on workers. */
  tick(): void {
    this.parts.scheduler.tick()
  }

  /** Stops trying a stuck body. It then ends only by a void. */
  withdraw(run: RunName): void {
    this.parts.scheduler.withdraw(run)
  }

  onVoid(run: RunName): void {
    this.parts.scheduler.onVoid(run)
  }

  /** Takes in the results that threads have delivered, and starts the jobs that waited for room. */
  collect(): void {
    this.parts.pipeline.advance()
    this.parts.scheduler.resume()
    this.parts.pipeline.advance()
  }

  /**
   * Does all that depends on results: settles what waited for them, turns plans into tasks, counts swept rows, and
   * removes what has expired. Settling may start further jobs. It then returns false, and must be called again.
   */
  onDrained(): boolean {
    const {
      batch,
      settler,
      scheduler,
      agenda,
      sweep,
      timers,
      snapshots,
      expiredAnswers,
      channels,
      runs,
      settings,
    } = this.parts
    assert(this.backlog === 0, 'the agenda takes in plans only with the machine drained')
    if (settler.awaitsRuns) {
      settler.takeIn()
      channels.seal()
      scheduler.flush()
      return false
    }
    batch.wantsDrain = false
    settler.onDrained()
    agenda.takeIn()
    sweep.takeIn()
    timers.onDrained()
    snapshots.onDrained()
    expiredAnswers.onDrained(batch.now)
    channels.seal()
    runs.rules = runRulesOf(settings)
    // So that no restart has to run it again.
    if (runs.wasCostly) batch.wantsCheckpoint = true
    return true
  }

  /** Writes everything that is not in tables into the state. */
  save(): void {
    const { state } = this
    const { batch, calls, directory, sessions, channels, agenda, feed, backups, settler } = this.parts
    const { settings, upgrades, sweep, clock, runs, indexes, snapshots } = this.parts
    assert(this.backlog === 0 && !batch.wantsDrain, 'the machine is saved only when drained')
    batch.wantsCheckpoint = false
    state.set(systemKey('machine'), encode(countersCodec, { now: batch.steady, serial: calls.serial }))
    directory.save(state)
    sessions.save(state)
    channels.save(state)
    agenda.save(state)
    feed.save()
    backups.save(state)
    settings.save(state)
    upgrades.save(state)
    sweep.save()
    indexes.save(state)
    snapshots.save()
    clock.save(state)
    const records = settler.records()
    saveSettler(state, records, this.unsettledKeys)
    this.unsettledKeys = unsettledKeysOf(records)
    runs.wasCostly = false
  }

  close(): void {
    this.parts.scheduler.close()
  }

  get position(): number {
    return this.parts.batch.position
  }

  get executed(): number {
    const { scheduler, pipeline, settler } = this.parts
    return Math.min(
      this.position - Number(settler.awaitsRuns),
      scheduler.oldestPosition - 1,
      pipeline.oldestPosition - 1,
    )
  }

  get slowest(): { run: Run; ticks: number } | undefined {
    return this.parts.scheduler.slowest
  }

  get clock(): ClockView {
    return this.parts.clock
  }

  get turnsTaken(): number {
    return this.parts.settler.turnsTaken
  }

  get now(): number {
    return this.parts.batch.now
  }

  wantsBatchAt(hostMs: number): boolean {
    const { settler, agenda, upgrades, sweep, clock, runs, indexes, timers, snapshots, expiredAnswers } =
      this.parts
    const byNow = [settler.deadline, upgrades.deadline, timers.deadline, expiredAnswers.deadline]
    return (
      sweep.isDue ||
      (indexes.owesWord && !sweep.isActive && this.parts.settings.rules.hasDataModel) ||
      snapshots.hasRowsToRemove ||
      runs.wasCostly ||
      clock.isStoppedAt(hostMs) ||
      clock.steadyAt(hostMs) >= Math.min(agenda.deadline, snapshots.deadline) ||
      byNow.some((deadline) => clock.nowAt(hostMs) >= (deadline ?? Infinity))
    )
  }

  get sizes(): MachineView['sizes'] {
    const { sessions, settler, agenda } = this.parts
    return { ...settler.sizes, sessions: sessions.size, tasks: agenda.tasks.size + agenda.delayed }
  }

  get directory(): DirectoryView {
    return this.parts.directory
  }

  get settings(): SettingsView {
    return this.parts.settings
  }

  get sweep(): SweepProgress | undefined {
    return this.parts.sweep.progress
  }

  get unbuiltIndexes(): readonly string[] {
    return this.parts.indexes.unbuilt
  }

  get trialTask(): number | undefined {
    return this.parts.upgrades.trialTask
  }

  get pendingVersion(): number | undefined {
    return this.parts.upgrades.pendingVersion
  }

  get application(): Application {
    return releaseOf(this.options.releases, this.directory.version).application
  }

  get channels(): ChannelView[] {
    return [...this.parts.channels.byNeighbour.values()]
  }

  get effects(): ReadonlyMap<number, Task> {
    return this.parts.agenda.tasks.effects
  }

  session(id: number): SessionView | undefined {
    return this.parts.sessions.get(id)
  }

  findSession(key: PublicKey, instance: string, serial: number): SessionView | undefined {
    return this.parts.sessions.find({ key, instance, serial })
  }

  unseenBy(key: PublicKey, session: number): CallRun[] | undefined {
    return this.parts.sessions.unseenBy(key, session)
  }

  changes(request: MessageOf<'ask-changes'>): ChangesPage {
    const { feed, settler } = this.parts
    return feed.page(request, (command) => !settler.isUnsettled(command))
  }

  readSettled(key: PublicKey, call: CallMessage): Running | undefined {
    const { calls, settler } = this.parts
    const command = calls.checkRead(key, call)
    // Other partitions may already have passed the trial and changed version.
    if ('kind' in command || settler.trial || !settler.isClear(command.claims)) return undefined
    return this.read(command, READ_LIMIT_MS.fast)
  }

  readStale(key: PublicKey, call: CallMessage): Running | Answer {
    const command = this.parts.calls.checkRead(key, call)
    return 'kind' in command ? command : this.read(command, READ_LIMIT_MS.stale)
  }

  tryMigration(now: number): TrialRun {
    const run = this.parts.upgrades.tryMigration(now)
    this.dispatchReads()
    return run
  }

  dispatchReads(): void {
    this.parts.scheduler.flush()
  }

  private read(command: Command, limitMs: number): Running {
    const { executor, scheduler } = this.parts
    const running = kindOf(command).runAtOnce!(executor, command)
    scheduler.limit(running.job, limitMs)
    return running
  }

  /** `checked` says that this replica made the entry, or already knows its signatures to be sound. */
  private take(entry: LogEntry, checked: boolean, id: number): void {
    const { batch, calls, channels, settler, agenda, directory, upgrades, adopt, settings, clock } =
      this.parts
    const { keyring } = this.options
    switch (entry.kind) {
      case 'request':
        return calls.takeRequest(entry, checked, id)
      case 'parcel':
        for (const item of channels.open(entry, checked)) {
          if (isAgendaItem(item)) agenda.route(item)
          else if (item.kind === 'settings') adopt(decode(settingsCodec, item.settings))
          else if (item.kind === 'snapshot-ended') this.parts.snapshots.end(item.id)
          else if (item.kind === 'swept') this.parts.indexes.onSwept(entry.from, item)
          else settler.receive(entry.from, item)
        }
        return
      case 'effect': {
        const task = agenda.tasks.effects.get(entry.task)
        const outcome =
          (task || entry.task === upgrades.trialTask) && outcomeOf(directory.own, keyring, entry)
        if (!outcome) return
        return task ? agenda.endEffect(task, outcome) : upgrades.onVerdict(outcome)
      }
      case 'ack':
        return channels.takeAck(entry, checked, settings.rules)
      case 'handover':
        // A checkpoint early in an epoch gives those who join it something to fetch.
        if (directory.takeHandover(entry.group, entry.checkpoint, keyring)) batch.wantsCheckpoint = true
        return
      case 'rations':
        return calls.takeRations(entry, id)
      case 'busy':
        if (settings.rules.waitsForBusyGroups && provesBusy(directory, keyring, entry, clock.hostMs))
          settler.onBusy(entry.from, batch.now)
        return
      case 'clock':
    }
  }
}

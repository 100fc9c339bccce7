import {
  Executor,
  type Item,
  kindOf,
  Pipeline,
  ready,
  type Release,
  Settler,
  SNAPSHOT,
  TRIAL,
} from '../byzcast/index.js'
import { decode, encode, struct, uint } from '../codec/index.js'
import {
  ANSWERS,
  isGlobalTable,
  MIGRATION,
  type RunRules,
  Runs,
  Scheduler,
  TIMERS,
  usesAnswers,
  usesTimers,
} from '../partitions/index.js'
import type { WritableState } from '../state/index.js'
import { type Settings, settingsCodec } from '../wire/index.js'
import { Agenda } from './agenda/index.js'
import { Backups } from './backups.js'
import type { BatchState } from './batch-state.js'
import { Calls, type CallsHost } from './calls.js'
import { Channels } from './channels.js'
import { LogClock } from './clock.js'
import { Directory } from './directory.js'
import { Feed } from './feed.js'
import { ExpiredAnswers } from './idempotency.js'
import { Indexes } from './indexes.js'
import { entryOf, type Intake, type Stamp } from './intake.js'
import { systemKey } from './keys.js'
import type { MachineListener, MachineOptions } from './options.js'
import { releaseOf } from './releases.js'
import { Sessions } from './sessions/index.js'
import { GroupSettings } from './settings.js'
import { Snapshots } from './snapshots.js'
import { isSweptRow, Sweep } from './sweep.js'
import { Timers } from './timers.js'
import { Upgrades, type UpgradesHost } from './upgrades.js'

/** The machine's insides. Nothing outside this folder holds one of them. */
export interface Components extends CallsHost {
  readonly scheduler: Scheduler
  readonly executor: Executor
  readonly channels: Channels
  readonly calls: Calls
  readonly timers: Timers
  readonly expiredAnswers: ExpiredAnswers
}

export const countersCodec = struct({ now: uint, serial: uint })

export const runRulesOf = ({ latest, rules }: GroupSettings): RunRules => ({
  maxSteps: latest.tuning.maxSteps,
  isVoidable: rules.comparesRuns,
  valueForm: rules.valueForm,
})

/** Builds the components from a checkpoint's state, or from an empty one, and connects them. */
export function assemble(
  options: MachineOptions,
  state: WritableState,
  position: number,
  listener: MachineListener,
): Components {
  const { layout, group, releases, keyring, workers, supervisor, output } = options
  const stored = state.get(systemKey('machine'))
  const { now, serial } = stored ? decode(countersCodec, stored) : { now: 0, serial: 0 }
  const batch: BatchState = {
    position,
    steady: now,
    now,
    seed: '',
    wantsDrain: false,
    wantsCheckpoint: false,
  }
  const pipeline = new Pipeline(batch)
  const settings = new GroupSettings(state, options.firstSettings, layout.cluster.tuning)
  const clock = new LogClock(batch, state, () => settings.rules.recoversClock)
  const runs = new Runs(supervisor, () => pipeline.position, runRulesOf(settings))
  const applications = new Map([...releases].map(([version, { application }]) => [version, application]))
  const scheduler: Scheduler = new Scheduler({
    state,
    applications,
    workers,
    runs,
    ...listener,
    beforeWrite(rows, key, value) {
      snapshots.beforeWrite(rows, key)
      if (!isGlobalTable(key)) return
      if (key.startsWith(TIMERS)) timers.beforeWrite(key.slice(TIMERS.length), value)
      else if (key.startsWith(ANSWERS)) expiredAnswers.beforeWrite(key.slice(ANSWERS.length), value)
    },
    get partitioner() {
      return layout.partitioner
    },
  })
  const feed = new Feed(state, pipeline)
  const directory = new Directory(layout, group, state, options.genesis)
  const channels = new Channels(
    group,
    directory,
    pipeline,
    keyring,
    state,
    layout.limits.parcelBytes,
    (parcel) => output.sealed?.(parcel),
  )
  const sessions = new Sessions(batch, pipeline, layout.limits, () => settings.latest.tuning.sessionTimeoutMs)
  const backups = new Backups(batch, settings)
  const send = (neighbour: string, item: Item): void => channels.send(neighbour, ready(item))
  const inForce = (): Release => releaseOf(releases, directory.version)
  const snapshots = new Snapshots({ layout, group, scheduler, now: () => batch.steady, send }, state)
  const indexes = new Indexes(
    { layout, group, application: () => inForce().application, send },
    state,
    !stored,
  )
  const expiredAnswers = new ExpiredAnswers(state, (key) => scheduler.write(key, undefined))
  const intake = (): Intake => ({
    layout,
    group,
    runs,
    release: inForce(),
    rules: settings.rules,
    indexes,
    snapshots,
  })
  const executor = new Executor({
    layout,
    group,
    scheduler,
    runs,
    feed,
    releaseOf: (version) => releaseOf(releases, version),
    rules: () => settings.rules,
    onWriting(command) {
      const mayWriteTimers = command.atomic && (usesTimers(command) || command.extension?.timer)
      if (mayWriteTimers && settings.rules.hasDataModel) batch.wantsDrain = true
      if (command.extension?.idempotency || usesAnswers(command)) expiredAnswers.expect(command.now)
    },
    takeSnapshot: (id) => snapshots.take(id),
    failureOfSnapshot: (id) => snapshots.failureOf(id),
    onHint: (command, failure) => output.hint(command, failure),
  })
  const settler: Settler = new Settler({
    layout,
    group,
    executor,
    limits: layout.limits,
    tuning: () => settings.latest.tuning,
    now: () => batch.now,
    rules: () => settings.rules,
    askForDrain: () => void (batch.wantsDrain = true),
    onOrdered(command) {
      // A migration conflicts with every command, so all that this group orders after it has the new version.
      if (command.name === MIGRATION) {
        directory.setVersion(releaseOf(releases, command.version).application.version)
        snapshots.onMigration()
        indexes.onMigration(command)
        sweep.onMigration(command)
      } else if (command.name === SNAPSHOT) snapshots.onOrdered(command, indexes.unbuilt)
      upgrades.onOrdered(command)
      if (kindOf(command).isBarrier) agenda.pause()
      output.ordered(command)
    },
    send: (neighbour, item) => channels.send(neighbour, item),
    answer(command, conclusion) {
      // Nobody learns the id of a snapshot that is given up.
      if (command.name === SNAPSHOT && conclusion.get().answer!.kind !== 'value') snapshots.end(command.id)
      if (command.name === TRIAL) upgrades.onTrialConcluded(command, conclusion)
      else if (isSweptRow(command)) sweep.onConcluded(command, conclusion)
      else calls.onConcluded(command, conclusion)
    },
    onBarrier: (command) => backups.onBarrier(command),
    preview: (command, part) => pipeline.after(part.job, () => output.part(command, part.get())),
  })
  const agenda: Agenda = new Agenda(
    {
      layout,
      group,
      now: () => batch.steady,
      holdsBarrier: () => settler.holdsBarrier,
      rules: () => settings.rules,
      entryOf: (request, caller, task) => entryOf(intake(), request, caller, task),
      enter: (item, issued) => calls.takeIssued(item, issued),
      send,
      answerCall: (session, number, answer) => calls.answer(sessions.get(session), number, ready(answer)),
      answerRow: (version, key, answer) => sweep.onAnswer(version, key, answer),
      onUnheard: (name, answer) => output.unheard(name, answer),
    },
    state,
  )
  const timers: Timers = new Timers(state, agenda)
  const stamp = (): Stamp => calls.stamp()
  const sweep: Sweep = new Sweep(
    { options, batch, pipeline, settler, agenda, indexes, settings, stamp },
    state,
  )
  const answer: UpgradesHost['answer'] = (command, conclusion) => calls.onConcluded(command, conclusion)
  const upgrades: Upgrades = new Upgrades(
    { options, batch, directory, settler, executor, scheduler, sweep, stamp, answer },
    state,
  )
  const adopt = (wanted: Settings): void => {
    settings.adopt(wanted, directory.own.size)
    // Runs take up new rules only with none of them open.
    batch.wantsDrain = true
    const item = ready<Item>({ kind: 'settings', settings: encode(settingsCodec, wanted) })
    for (const child of layout.tree.childrenToward(group, layout.tree.names)) channels.send(child, item)
  }
  const host: CallsHost = {
    options,
    batch,
    pipeline,
    runs,
    clock,
    directory,
    settings,
    sessions,
    settler,
    agenda,
    backups,
    feed,
    sweep,
    upgrades,
    indexes,
    snapshots,
    intake,
    adopt,
    resetClock(serial) {
      const before = batch.now
      clock.reset(serial)
      // Their timeouts would otherwise count from the wrong date.
      if (batch.now < before) settler.expire(Infinity)
    },
  }
  const calls: Calls = new Calls(host, serial)
  return { ...host, scheduler, executor, channels, calls, timers, expiredAnswers }
}

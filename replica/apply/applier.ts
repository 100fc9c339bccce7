import { assert, ByzgroveError, type Store } from '../../base/index.js'
import type { Batch, Checkpoint } from '../../bft/index.js'
import type { Tuning } from '../../config/index.js'
import {
  isOriginal,
  Machine,
  type MachineOptions,
  type MachineView,
  releasesOf,
} from '../../machine/index.js'
import { StateDamagedError, StateStore } from '../../state/index.js'
import type { Settings } from '../../wire/index.js'
import type { Context } from '../context.js'
import type { RunSupervisor } from '../runs/supervisor.js'
import { readableFromBodies } from '../stores.js'
import { Checkpointer } from './checkpointer.js'
import { Fetcher, type Lag } from './fetcher.js'
import { type LoadedProgram, Loader } from './loader.js'
import { Pacer } from './pacer.js'
import type { ApplierEvents, ApplierView, Following, OrderedLog } from './ports.js'
import { nextStage, type Stage } from './stages.js'

/** Feeds the log to the machine, and replaces the machine when it is far behind or damaged. */

/** Steps that may wait for threads before the log is left to wait instead. */
const MAX_BACKLOG = 16_384
/** With this many jobs waiting, a small batch would cost a round of consensus and feed no idle thread. */
const BUSY_JOBS_PER_WORKER = 16
/** Log bytes applied in one turn, so that catching up does not starve the protocol. */
const TURN_BYTES = 128 * 1024

export class Applier implements ApplierView {
  readonly state: StateStore
  private stage: Stage = 'starting'
  /** Present in the stages `applying` and `draining`, and in no other. */
  private running: Machine | undefined
  private following: Following | undefined
  private readonly pacer: Pacer
  private readonly checkpointer: Checkpointer
  private readonly fetcher: Fetcher
  private readonly loader: Loader
  /** The log reached this far when it was taken up. This replica may have signed anything up to here. */
  private ownUpTo = 0
  /** The log was taken up without its votes. That stays so once it has recovered, which may be before the next tick. */
  private hadLostVotes = false
  private awaitsHashing = false
  private scheduled = false

  constructor(
    private readonly context: Context,
    private options: MachineOptions & { readonly supervisor: RunSupervisor },
    disk: Store,
    firstLane: number,
    private readonly events: ApplierEvents,
  ) {
    const pacer = (this.pacer = new Pacer(
      {
        backlog: () => this.state.backlog,
        hashed: () => this.state.stats().checkpoints,
        progress: () => this.state.progress,
        filled: () => this.checkpointer.filledAt(this.position),
        isReplaying: () => this.isReplaying,
      },
      (slice) =>
        context.defer(() => {
          slice()
          if (this.awaitsHashing) this.wake()
        }),
    ))
    const state = (this.state = new StateStore({
      disk: readableFromBodies(disk),
      defer: (slice) => pacer.schedule(slice),
      firstLane,
      onDamage: (error) => this.onFault(error),
    }))
    this.loader = new Loader(context.enterEnvironment, (program) => this.onEntered(program))
    this.fetcher = new Fetcher(context, state, () => this.tuning)
    this.checkpointer = new Checkpointer({
      context,
      state,
      pacer,
      log: () => this.following?.log,
      tuning: () => this.tuning,
      onHashed: () => this.wake(),
      onSaved: (checkpoint, mark) => {
        options.supervisor.onSaved(checkpoint.position)
        if (mark) events.onCut?.(mark, checkpoint)
        events.onCheckpointSaved()
        if (this.awaitsEnvironment) this.wake()
      },
      onDiverged: (position, lanes) => this.onDiverged(position, lanes),
    })
    options.supervisor.listen({
      onWithdrawn: (run) => this.running?.withdraw(run),
      onVoid: (run) => {
        this.running?.onVoid(run)
        this.wake()
      },
    })
    if (state.damage) this.onFault(state.damage)
    else this.start()
  }

  get machine(): MachineView | undefined {
    return this.running
  }

  get current(): MachineView | undefined {
    const { running, following } = this
    const isCurrent = running?.directory.own.epoch === following?.membership.epoch && this.isInEpoch
    return isCurrent && !this.awaitsEnvironment ? running : undefined
  }

  get awaitsEnvironment(): boolean {
    return this.running !== undefined && !this.loader.suits(this.running.settings.inEpoch)
  }

  get position(): number {
    return this.running?.position ?? this.savedPosition
  }

  get executed(): number {
    return Math.min(this.passed, this.running?.executed ?? Infinity)
  }

  /** The last batch that is applied, with any drain that it asked for. */
  private get passed(): number {
    return this.position - Number(this.isDraining)
  }

  get lastTaken(): number {
    return this.checkpointer.lastTaken
  }

  get latestOwn(): ApplierView['latestOwn'] {
    return this.checkpointer.latestOwn
  }

  get saved(): Checkpoint | undefined {
    return this.checkpointer.saved
  }

  get savedPosition(): number {
    return this.state.saved?.position ?? 0
  }

  get newestPosition(): number {
    return this.checkpointer.newest?.position ?? 0
  }

  get isReplaying(): boolean {
    return this.running !== undefined && this.position < this.ownUpTo
  }

  get isBusy(): boolean {
    return (this.running?.pendingJobs ?? 0) > BUSY_JOBS_PER_WORKER * (this.options.workers?.count ?? 0)
  }

  get isCutting(): boolean {
    return this.checkpointer.isCutting
  }

  get isDraining(): boolean {
    return this.stage === 'draining'
  }

  follow(following: Following): void {
    const { log, membership, settings } = (this.following = following)
    if (settings && membership.epoch === 0) this.beginWith(settings)
    this.ownUpTo = log?.decided ?? 0
    this.hadLostVotes = log?.isVoter === false
    if (log?.reach !== undefined) this.options.supervisor.bound(log.reach)
    if (log?.stable) this.onStable(log.stable)
    this.wake()
  }

  onStable(checkpoint: Checkpoint): void {
    this.checkpointer.onStable(checkpoint)
  }

  /** Has a turn taken soon, because there may be new batches or results. */
  wake(): void {
    if (this.scheduled) return
    this.scheduled = true
    this.context.defer(() => {
      this.scheduled = false
      this.protect(() => this.takeTurn())
    })
  }

  tick(): void {
    this.state.tick()
    this.pacer.tick()
    this.running?.tick()
    if (this.options.supervisor.tick(!this.running?.pendingJobs)) this.wake()
    if (this.running) this.checkpointer.onPassed(this.passed)
    const { running, fetcher } = this
    if (running?.mayResume) this.wake()
    const { newest } = this.checkpointer
    const log = this.following?.log
    if (!newest || !log) return
    if (!running && log.isChangingView) this.context.count('transfer-during-view-change')
    if (running ? fetcher.isTooFarBehind(this.lagOf(log, newest)) : fetcher.shouldAimAt(newest))
      this.fetch(newest)
  }

  /** Runs something that reads the state, which may turn out to be damaged. */
  protect(action: () => void): void {
    try {
      action()
    } catch (error) {
      if (!(error instanceof StateDamagedError)) throw error
      this.onFault(error)
    }
  }

  close(): void {
    this.running?.close()
    this.state.close()
    this.options.supervisor.close()
  }

  /**
   * A log can be applied from its very start only with the cluster file that it began from. A replica that
   * joins late or has lost its data may have a later file, so it must fetch a checkpoint first.
   */
  private get isInEpoch(): boolean {
    const { following, position } = this
    if (position === 0 && (this.hadLostVotes || !isOriginal(this.options.genesis))) return false
    return position >= (following?.membership.since ?? Infinity)
  }

  private get tuning(): Tuning {
    return (this.running?.settings.inEpoch ?? this.following?.settings ?? this.options.firstSettings).tuning
  }

  /** A machine that was built on an empty state, before it was known what the log began with, is built again. */
  private beginWith(firstSettings: Settings): void {
    this.options = { ...this.options, firstSettings }
    if (this.running?.position === 0) this.restart()
  }

  private onEntered(program: LoadedProgram | undefined): void {
    this.wake()
    if (!program) return
    this.options = { ...this.options, releases: releasesOf(program.applications), workers: program.workers }
    if (this.running) this.restart()
  }

  private restart(): void {
    assert(this.position === this.savedPosition, 'a machine is built again only from all that it has done')
    this.discard()
    this.enter('starting')
    this.start()
  }

  private enter(stage: Stage): void {
    this.stage = nextStage(this.stage, stage)
  }

  private start(): void {
    this.checkpointer.restartAt(this.savedPosition)
    this.options.supervisor.onSaved(this.savedPosition)
    this.protect(() => {
      this.running = new Machine(this.options, this.state, this.savedPosition, {
        hasRoom: () => !this.state.isCongested && this.options.output.hasRoom(),
        onProgress: () => this.wake(),
        onFault: (error) => this.onFault(error),
      })
      this.enter('applying')
      if (this.savedPosition > 0) this.noteInForce(this.running)
    })
    this.wake()
  }

  private takeTurn(): void {
    const machine = this.running
    const log = this.following?.log
    const { supervisor } = this.options
    if (!machine) return
    machine.collect()
    if (machine.position === this.savedPosition) this.loader.follow(machine.settings.inEpoch)
    // Any step may find the state damaged, and the machine is then discarded.
    for (let turnBytes = 0; machine === this.running;) {
      if (this.isDraining && !this.finishDraining(machine)) break
      if (machine !== this.current || machine.backlog > MAX_BACKLOG) break
      if (supervisor.holds(machine.position + 1)) break
      if (turnBytes > TURN_BYTES) {
        this.wake()
        break
      }
      // The pacer is asked before the log, since a batch that has waited long must be read from the disk.
      this.awaitsHashing = this.pacer.isLogAhead
      const batch = this.awaitsHashing ? undefined : log?.batchAt(machine.position + 1)
      if (!batch) break
      turnBytes += this.apply(machine, batch) + 1024
    }
    supervisor.onExecuted(this.executed)
    this.events.onApplied()
    if (machine.mayResume) this.wake()
  }

  /** Returns the size of the batch. */
  private apply(machine: Machine, batch: Batch): number {
    assert(this.stage === 'applying', 'no batch is applied while the machine drains')
    const bytes = batch.entries.reduce((sum, entry) => sum + entry.bytes.length, 0)
    this.checkpointer.onBatch(bytes)
    this.context.probe.applying?.(batch)
    this.events.onApplying?.(batch.position)
    this.options.supervisor.onBatch(batch.position)
    machine.apply(batch)
    this.noteInForce(machine)
    this.pacer.onBatch()
    if (machine === this.running && (machine.wantsDrain || this.checkpointer.needsDrain(machine)))
      this.enter('draining')
    return bytes
  }

  private noteInForce({ settings, directory }: Machine): void {
    this.context.noteInForce(settings.latest, directory.version)
  }

  private finishDraining(machine: Machine): boolean {
    for (let isDone = false; !isDone; isDone = machine.onDrained())
      if (machine !== this.running || machine.backlog > 0) return false
    this.enter('applying')
    this.checkpointer.onDrained(machine)
    return true
  }

  private lagOf(log: OrderedLog, newest: Checkpoint): Lag {
    const { position, isInEpoch } = this
    const batches = newest.position - position
    const isStarved = batches > 0 && !this.isDraining && !this.pacer.isLogAhead && !log.batchAt(position + 1)
    const isStuck = this.options.supervisor.stuckAt <= newest.position
    return { batches, isStarved, isStuck, isOnDisk: newest.position <= this.ownUpTo, isInEpoch }
  }

  private onDiverged(position: number, lanes: readonly string[]): void {
    const message = `State differs from the group's${lanes.length > 0 ? ` in ${lanes.join(', ')}` : ''}`
    this.context.note('error', 'state-diverged', message, { position, lanes })
    this.fetcher.distrust = true
    this.fetch(this.checkpointer.newest!)
  }

  private onFault(error: unknown): void {
    const { context, fetcher } = this
    if (!(error instanceof StateDamagedError)) return context.stop(error)
    if (fetcher.distrust) return
    fetcher.distrust = true
    context.note('error', 'state-damaged', error.message)
    if (this.stage !== 'fetching') this.enter('damaged')
    this.discard()
    // Deferred, because damage may be found before the applier is told of its sources.
    context.defer(() => {
      if (this.following?.sources.length) return
      const message = `${error.message} There is no other replica to repair it from. Restore from a backup.`
      context.stop(new ByzgroveError('data-damaged', message))
    })
  }

  private fetch(target: Checkpoint): void {
    this.enter('fetching')
    this.discard()
    this.fetcher.fetch(target, this.following!, () => {
      this.enter('starting')
      this.start()
    })
    this.events.onFetchStarted()
  }

  private discard(): void {
    this.running?.close()
    this.running = undefined
    this.checkpointer.forgetTaken()
    this.options.supervisor.onDiscarded()
  }
}

/** Feeds the log to the machine, takes its checkpoints, and replaces it when it is behind or damaged. */
import { type Address, ByzgroveError, type Store } from '../../base/index.js'
import { type Batch, type Checkpoint, checkpointCodec, WINDOW_INTERVALS } from '../../bft/index.js'
import { decode, encode, equalBytes } from '../../codec/index.js'
import type { Membership } from '../../crypto/index.js'
import { isOriginal, Machine, type MachineOptions, savedFormOf } from '../../machine/index.js'
import { differingLanes, StateDamagedError, StateStore } from '../../state/index.js'
import { encodeMessage, summaryCodec } from '../../wire/index.js'
import type { Context } from '../context.js'
import { readableFromBodies } from '../stores.js'
import { Pacer } from './pacer.js'

/** One epoch's decided batches, as a member or an observer sees them. */
export interface OrderedLog {
  readonly decided: number
  /** False for a member that has lost its data. */
  readonly isVoter: boolean
  readonly isChangingView: boolean
  readonly stable: Checkpoint | undefined
  batchAt(position: number): Batch | undefined
  checkpoint(position: number, summary: Uint8Array): void
  truncate(position: number): void
}

export interface ApplierListener {
  /** Whom to fetch state from. */
  sources(): readonly Address[]
  /** Batches have been applied, results have come in, or a checkpoint has been saved. */
  onAdvance(): void
  /** The batch at this position is about to be applied. */
  onBatch?(position: number): void
  /** The checkpoint that has just been saved is a backup's. */
  onCut?(mark: Uint8Array, checkpoint: Checkpoint): void
}

/** Threads are drained this often, to see how much has been written. */
const BARRIER_BATCHES = 32
/** Steps that may wait for threads before the log is left to wait instead. */
const MAX_BACKLOG = 16_384
/** With this many jobs waiting, a small batch would cost a round of consensus and feed no idle thread. */
const BUSY_JOBS_PER_WORKER = 16
/** Log bytes applied in one turn, so that catching up does not starve the protocol. */
const TURN_BYTES = 128 * 1024
/** How long the log may fail to supply a batch below a stable checkpoint before state is fetched. */
const STARVED_TICKS = 10
const KEPT_CHECKPOINTS = 16

export class Applier {
  readonly state: StateStore
  /** Absent while state is being fetched. */
  machine: Machine | undefined
  private readonly pacer: Pacer
  private log: OrderedLog | undefined
  private membership: Membership | undefined
  /** The log reached this far when it was taken up. This replica may have signed anything up to here. */
  private ownUpTo = 0
  private lastCheckpoint = 0
  private logBytes = 0
  private bytesAtBarrier = 0
  private atBarrier = false
  private awaitsHashing = false
  private scheduled = false
  private starvedTicks = 0
  private damaged = false
  private target: Checkpoint | undefined
  private lastCommit = 0
  private readonly summaries = new Map<number, Uint8Array>()
  private readonly certificates = new Map<number, Checkpoint>()
  private readonly marks = new Map<number, Uint8Array>()
  private newest: Checkpoint | undefined

  constructor(
    private readonly context: Context,
    private readonly options: MachineOptions,
    disk: Store,
    firstLane: number,
    private readonly listener: ApplierListener,
  ) {
    this.pacer = new Pacer(
      {
        backlog: () => this.state.backlog,
        hashed: () => this.state.stats().checkpoints,
        progress: () => this.state.progress,
        filled: () => this.filled,
        isReplaying: () => this.machine !== undefined && this.position < this.ownUpTo,
      },
      (slice) =>
        context.defer(() => {
          slice()
          if (this.awaitsHashing) this.wake()
        }),
    )
    const defer = (slice: () => void): void => this.pacer.schedule(slice)
    this.state = new StateStore({
      disk: readableFromBodies(disk),
      defer,
      firstLane,
      onDamage: (error) => this.onFault(error),
    })
    this.newest = this.saved
    if (this.state.damage) this.onFault(this.state.damage)
    else this.rebuild()
  }

  get position(): number {
    return this.machine?.position ?? this.savedPosition
  }

  get savedPosition(): number {
    return this.state.saved?.position ?? 0
  }

  /** The position of the latest checkpoint known to be stable. */
  get newestPosition(): number {
    return this.newest?.position ?? 0
  }

  /** The certificate of the checkpoint that is on disk. */
  get saved(): Checkpoint | undefined {
    return this.state.saved && decode(checkpointCodec, this.state.saved.certificate)
  }

  /** The machine, if it has reached the current epoch and no further. */
  get current(): Machine | undefined {
    return this.machine?.directory.own.epoch === this.membership?.epoch && this.isInEpoch
      ? this.machine
      : undefined
  }

  get isBusy(): boolean {
    return (this.machine?.scheduler.pending ?? 0) > BUSY_JOBS_PER_WORKER * (this.options.workers?.count ?? 0)
  }

  /** Whether threads are being drained, so that no more work should be given to them. */
  get isDraining(): boolean {
    return this.atBarrier
  }

  /** The cluster file of a replica that is late or has lost its data may not be the one the log began from. */
  private get isInEpoch(): boolean {
    if (this.position === 0 && (this.log?.isVoter === false || !isOriginal(this.options.genesis)))
      return false
    return this.position >= (this.membership?.since ?? Infinity)
  }

  /** Takes up an epoch's log. A replica that is not a member has none. */
  follow(membership: Membership, log: OrderedLog | undefined): void {
    this.membership = membership
    this.log = log
    this.ownUpTo = log?.decided ?? 0
    if (log?.stable) this.onStable(log.stable)
    this.wake()
  }

  onStable(checkpoint: Checkpoint): void {
    if (checkpoint.position > (this.newest?.position ?? 0)) this.newest = checkpoint
    remember(this.certificates, checkpoint.position, checkpoint)
    this.context.defer(() => this.compare(checkpoint.position))
  }

  wake(): void {
    if (this.scheduled) return
    this.scheduled = true
    this.context.defer(() => {
      this.scheduled = false
      this.protect(() => this.run())
    })
  }

  tick(): void {
    this.state.tick()
    this.pacer.tick()
    const { newest, target, log, machine } = this
    if (!newest || !log) return
    const farBatches = 2 * WINDOW_INTERVALS * this.context.tuning.checkpointBatches
    if (!machine) {
      if (log.isChangingView) this.context.count('transfer-during-view-change')
      // Keeping the target and then replaying the log converges however fast the state changes.
      const outdated = !target || this.state.stalled || newest.position - target.position > farBatches
      if (outdated && newest.position !== target?.position) this.fetch(newest)
      return
    }
    const gap = newest.position - machine.position
    const starved = gap > 0 && !this.atBarrier && !this.pacer.isLogAhead && !log.batchAt(machine.position + 1)
    this.starvedTicks = starved ? this.starvedTicks + 1 : 0
    const tooFar = gap > farBatches && newest.position > this.ownUpTo
    if (this.starvedTicks > STARVED_TICKS || tooFar || (gap > 0 && !this.isInEpoch)) this.fetch(newest)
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
    this.machine?.scheduler.close()
    this.state.close()
  }

  private run(): void {
    const { machine, log } = this
    if (!machine) return
    machine.pipeline.drain()
    for (let turnBytes = 0; machine === this.machine;) {
      if (this.atBarrier && !this.passBarrier(machine)) break
      if (machine !== this.current || machine.backlog > MAX_BACKLOG) break
      if (turnBytes > TURN_BYTES) {
        this.wake()
        break
      }
      // Asked first, because a batch that has waited long must be read from the disk.
      this.awaitsHashing = this.pacer.isLogAhead
      const batch = this.awaitsHashing ? undefined : log?.batchAt(machine.position + 1)
      if (!batch) break
      const bytes = batch.entries.reduce((sum, entry) => sum + entry.bytes.length, 0)
      turnBytes += bytes + 1024
      this.logBytes += bytes
      this.context.probe.applying?.(batch)
      this.listener.onBatch?.(batch.position)
      machine.apply(batch)
      this.pacer.onBatch()
      this.atBarrier =
        machine.wantsBarrier || this.isCheckpointDue(machine) || this.isBarrierDue(batch.position)
    }
    this.listener.onAdvance()
  }

  private get filled(): number {
    const { checkpointBatches, checkpointBytes } = this.context.tuning
    const bytes = Math.max(this.logBytes, this.state.dirtyBytes)
    return Math.max((this.position - this.lastCheckpoint) / checkpointBatches, bytes / checkpointBytes)
  }

  private isBarrierDue(position: number): boolean {
    const { checkpointBytes } = this.context.tuning
    return position % BARRIER_BATCHES === 0 || this.logBytes - this.bytesAtBarrier >= checkpointBytes / 4
  }

  private isCheckpointDue(machine: Machine): boolean {
    const { checkpointBatches } = this.context.tuning
    const handsOver = machine.directory.own.membership.since === machine.position
    return handsOver || machine.wantsCheckpoint || machine.position - this.lastCheckpoint >= checkpointBatches
  }

  /** With threads drained, what has been written is the same on every replica, and so is this choice. */
  private passBarrier(machine: Machine): boolean {
    const { state } = this
    if (machine.backlog > 0) return false
    this.atBarrier = false
    this.bytesAtBarrier = this.logBytes
    machine.atBarrier()
    const isLarge = Math.max(this.logBytes, state.dirtyBytes) >= this.context.tuning.checkpointBytes
    if (!isLarge && !this.isCheckpointDue(machine)) return true
    const { position, directory, settler } = machine
    const next = directory.own.membership.since === position ? directory.own.membership : undefined
    if (settler.size > 0) this.context.count('checkpoint-with-unsettled')
    if (machine.cutMark) remember(this.marks, position, machine.cutMark)
    this.pacer.onCheckpoint(state.dirtyBytes, machine.wantsCheckpoint || next !== undefined)
    machine.save()
    this.lastCheckpoint = position
    this.logBytes = this.bytesAtBarrier = 0
    state.checkpoint(position, (roots) => {
      const summary = encode(summaryCodec, { roots, next })
      remember(this.summaries, position, summary)
      this.context.probe.checkpointed?.(position, summary)
      this.log?.checkpoint(position, summary)
      this.compare(position)
      this.wake()
    })
    return true
  }

  /** Saves a checkpoint once it is both taken here and stable. */
  private compare(position: number): void {
    const own = this.summaries.get(position)
    const stable = this.certificates.get(position)
    if (!own || !stable || position <= this.lastCommit) return
    if (!equalBytes(own, stable.summary)) return this.onDivergence(own, stable)
    const previous = this.lastCommit
    this.lastCommit = position
    this.state.commit(position, encode(checkpointCodec, stable), () => {
      this.context.count('checkpoint-saved')
      const mark = this.marks.get(position)
      if (mark && this.savedPosition === position) this.listener.onCut?.(mark, stable)
      // One interval more is kept, so that a replica that is a little behind need not fetch state.
      if (previous <= (this.log?.stable?.position ?? 0)) this.log?.truncate(previous)
      this.listener.onAdvance()
    })
  }

  private onDivergence(own: Uint8Array, { position, summary }: Checkpoint): void {
    const lanes = differingLanes(decode(summaryCodec, own).roots, decode(summaryCodec, summary).roots)
    this.context.note('error', 'state-diverged', `State differs from the group's in ${lanes.join(', ')}`, {
      position,
      lanes,
    })
    this.damaged = true
    this.fetch(this.newest!)
  }

  private onFault(error: unknown): void {
    if (!(error instanceof StateDamagedError)) return this.context.stop(error)
    if (this.damaged) return
    this.damaged = true
    this.context.note('error', 'state-damaged', error.message)
    this.discard()
    this.context.defer(() => {
      if (this.listener.sources().length > 0) return
      const message = `${error.message} There is no other replica to repair it from. Restore from a backup.`
      this.context.stop(new ByzgroveError('data-damaged', message))
    })
  }

  private discard(): void {
    this.machine?.scheduler.close()
    this.machine = undefined
    this.summaries.clear()
  }

  private fetch(target: Checkpoint): void {
    const { context } = this
    const { position } = target
    context.note('info', this.target ? 'transfer-retargeted' : 'transfer-started', 'Fetching state', {
      position,
    })
    this.discard()
    this.target = target
    if (position <= (this.log?.stable?.position ?? 0)) this.log?.truncate(position)
    this.state.fetch(savedFormOf(target), {
      peers: this.listener.sources(),
      distrust: this.damaged,
      send: (peer, request) => context.network.send(peer, encodeMessage({ kind: 'state-request', request })),
      done: () => {
        context.note('info', 'transfer-finished', 'Fetched state', { position })
        this.target = undefined
        this.damaged = false
        this.rebuild()
      },
    })
    this.listener.onAdvance()
  }

  private rebuild(): void {
    this.lastCheckpoint = this.lastCommit = this.savedPosition
    this.logBytes = this.bytesAtBarrier = this.starvedTicks = 0
    this.atBarrier = false
    this.protect(() => {
      this.machine = new Machine(this.options, this.state, this.savedPosition, {
        onProgress: () => this.wake(),
        onFault: (error) => this.onFault(error),
      })
    })
    this.wake()
  }
}

function remember<T>(recent: Map<number, T>, position: number, value: T): void {
  recent.set(position, value)
  if (recent.size > KEPT_CHECKPOINTS) recent.delete(Math.min(...recent.keys()))
}

import { assert } from '../../base/index.js'
import { type Checkpoint, checkpointCodec } from '../../bft/index.js'
import { decode, encode, equalBytes } from '../../codec/index.js'
import type { Tuning } from '../../config/index.js'
import type { Membership } from '../../crypto/index.js'
import type { Machine } from '../../machine/index.js'
import { differingLanes, type StateStore } from '../../state/index.js'
import { summaryCodec } from '../../wire/index.js'
import type { Context } from '../context.js'
import type { Pacer } from './pacer.js'
import type { OrderedLog } from './ports.js'

/**
 * Decides when to drain and when to take a checkpoint, and sees each checkpoint through its life: taken,
 * hashed, signed, compared with the group's, and saved.
 */

export interface CheckpointerHost {
  readonly context: Context
  readonly state: StateStore
  readonly pacer: Pacer
  log(): OrderedLog | undefined
  /** That of the machine's epoch. */
  tuning(): Tuning
  onHashed(): void
  /** `mark` is there if the checkpoint was cut for a backup. */
  onSaved(checkpoint: Checkpoint, mark: Uint8Array | undefined): void
  /** This replica's state at a stable checkpoint is not the group's. */
  onDiverged(position: number, lanes: readonly string[]): void
}

/** Threads are drained this often, since only then is it known how much has been written. */
const DRAIN_BATCHES = 32
const KEPT_CHECKPOINTS = 16

export class Checkpointer {
  /** The latest checkpoint known to be stable. */
  newest: Checkpoint | undefined
  lastTaken = 0
  latestOwn: Pick<Checkpoint, 'position' | 'summary'> | undefined
  private lastCommitted = 0
  /** The last that was handed to the disk, and the latest that waits for that. A slow disk skips those between. */
  private saving = 0
  private nextToSave: Checkpoint | undefined
  /** Bytes of the log since the last checkpoint, and how many of them there were at the last drain. */
  private logBytes = 0
  private bytesAtDrain = 0
  /** The positions of those that were taken after the last commit. */
  private uncommitted: number[] = []
  /** By position: what this replica found, what the group certified, and the marks of backups. */
  private readonly summaries = new Map<number, Uint8Array>()
  private readonly certificates = new Map<number, Checkpoint>()
  private readonly marks = new Map<number, Uint8Array>()

  constructor(private readonly host: CheckpointerHost) {
    this.newest = this.saved
  }

  get saved(): Checkpoint | undefined {
    const { saved } = this.host.state
    return saved && decode(checkpointCodec, saved.certificate)
  }

  /** Whether a backup's checkpoint has been taken, and has yet to be saved. */
  get isCutting(): boolean {
    return Math.max(0, ...this.marks.keys()) > (this.host.state.saved?.position ?? 0)
  }

  /** A new machine starts from the checkpoint at this position. */
  restartAt(position: number): void {
    this.lastTaken = this.lastCommitted = this.saving = position
    this.logBytes = this.bytesAtDrain = 0
  }

  /** The machine is gone, so none of its checkpoints may be saved. */
  forgetTaken(): void {
    this.summaries.clear()
    this.uncommitted = []
    this.latestOwn = this.nextToSave = undefined
  }

  onBatch(bytes: number): void {
    this.logBytes += bytes
  }

  /** How much of an interval has been used by this position, where 1 makes a checkpoint due. */
  filledAt(position: number): number {
    const { checkpointBatches, checkpointBytes } = this.host.tuning()
    return Math.max((position - this.lastTaken) / checkpointBatches, this.unsavedBytes / checkpointBytes)
  }

  /** This follows from the log alone, so every replica drains after the same batches. */
  needsDrain(machine: Machine): boolean {
    return (
      this.isDue(machine) ||
      machine.position % DRAIN_BATCHES === 0 ||
      this.logBytes - this.bytesAtDrain >= this.host.tuning().checkpointBytes / 4
    )
  }

  /** With threads drained, what has been written is the same on every replica, and so is this choice. */
  onDrained(machine: Machine): void {
    assert(machine.backlog === 0, 'written bytes are counted only with the machine drained')
    this.bytesAtDrain = this.logBytes
    const isFull = this.unsavedBytes >= this.host.tuning().checkpointBytes
    if (isFull) this.host.context.count('checkpoint-by-bytes')
    if (isFull || this.isDue(machine)) this.take(machine)
  }

  onStable(checkpoint: Checkpoint): void {
    if (checkpoint.position > (this.newest?.position ?? 0)) this.newest = checkpoint
    remember(this.certificates, checkpoint.position, checkpoint)
    this.host.context.defer(() => this.compare(checkpoint.position))
  }

  /** Where checkpoints fall follows from the state, so to have taken none where the group did is to differ too. */
  onPassed(position: number): void {
    const stable = this.newest?.position ?? 0
    if (stable > this.lastCommitted && stable <= position && !this.uncommitted.includes(stable))
      this.host.onDiverged(stable, [])
  }

  private get unsavedBytes(): number {
    return Math.max(this.logBytes, this.host.state.dirtyBytes)
  }

  private isDue(machine: Machine): boolean {
    const isFull = machine.position - this.lastTaken >= this.host.tuning().checkpointBatches
    return isFull || machine.wantsCheckpoint || successorIn(machine) !== undefined
  }

  private take(machine: Machine): void {
    const { context, state, pacer } = this.host
    const { position, backupMark } = machine
    const next = successorIn(machine)
    if (machine.sizes.unsettled > 0) context.count('checkpoint-with-unsettled')
    if (backupMark) remember(this.marks, position, backupMark)
    pacer.onCheckpoint(state.dirtyBytes, machine.wantsCheckpoint || next !== undefined)
    machine.save()
    this.lastTaken = position
    this.uncommitted.push(position)
    this.logBytes = this.bytesAtDrain = 0
    state.checkpoint(position, (roots) => {
      const summary = encode(summaryCodec, { roots, next })
      remember(this.summaries, position, summary)
      this.latestOwn = { position, summary }
      context.probe.checkpointed?.(position, summary)
      this.host.log()?.checkpoint(position, summary)
      this.compare(position)
      this.host.onHashed()
    })
  }

  /** Saves a checkpoint once it is both hashed here and stable. */
  private compare(position: number): void {
    const own = this.summaries.get(position)
    const stable = this.certificates.get(position)
    if (!own || !stable || position <= this.lastCommitted) return
    if (!equalBytes(own, stable.summary)) {
      const lanes = differingLanes(
        decode(summaryCodec, own).roots,
        decode(summaryCodec, stable.summary).roots,
      )
      return this.host.onDiverged(position, lanes)
    }
    this.lastCommitted = position
    this.uncommitted = this.uncommitted.filter((taken) => taken > position)
    const isDiskBusy = this.saving > (this.host.state.saved?.position ?? 0)
    if (isDiskBusy && !this.marks.has(position)) this.nextToSave = stable
    else this.save(stable)
  }

  private save(stable: Checkpoint): void {
    const { context, state } = this.host
    const [previous, { position }] = [this.saving, stable]
    this.saving = position
    this.nextToSave = undefined
    state.commit(position, encode(checkpointCodec, stable), () => {
      if (this.nextToSave && this.saving === position) this.save(this.nextToSave)
      context.count('checkpoint-saved')
      // One interval more is kept, so that a replica that is a little behind need not fetch state.
      const log = this.host.log()
      if (previous <= (log?.stable?.position ?? 0)) log?.truncate(previous)
      this.host.onSaved(stable, state.saved?.position === position ? this.marks.get(position) : undefined)
    })
  }
}

/** The new members, if the batch just applied has ended an epoch. */
function successorIn({ directory, position }: Machine): Membership | undefined {
  const { membership } = directory.own
  return membership.since === position ? membership : undefined
}

function remember<T>(recent: Map<number, T>, position: number, value: T): void {
  recent.set(position, value)
  if (recent.size > KEPT_CHECKPOINTS) recent.delete(Math.min(...recent.keys()))
}

import type { Address } from '../../base/index.js'
import type { Batch, Checkpoint } from '../../bft/index.js'
import type { Membership } from '../../crypto/index.js'
import type { MachineView } from '../../machine/index.js'
import type { StateStore } from '../../state/index.js'
import type { Settings } from '../../wire/index.js'

/** What an applier is given, what it announces, and what others may read of it. */

/** One epoch's decided batches, as a member or an observer sees them. */
export interface OrderedLog {
  readonly decided: number
  /** For a member: no batch beyond this position has ever been given to an applier, unless its data was lost. */
  readonly reach?: number
  /** False for a member that has lost its data. */
  readonly isVoter: boolean
  readonly isChangingView: boolean
  readonly stable: Checkpoint | undefined
  batchAt(position: number): Batch | undefined
  checkpoint(position: number, summary: Uint8Array): void
  truncate(position: number): void
}

/** An epoch, as an applier follows it. */
export interface Following {
  readonly membership: Membership
  /** Absent until they are learnt. */
  readonly settings: Settings | undefined
  /** Absent for a replica that is not a member, and for a moment between epochs. */
  readonly log: OrderedLog | undefined
  /** Whom to fetch state from. */
  readonly sources: readonly Address[]
}

export interface ApplierEvents {
  /** The batch at this position is about to be applied. */
  onApplying?(position: number): void
  /** A turn has ended, in which batches may have been applied, or results have come in from threads. */
  onApplied(): void
  /** The checkpoint that has just reached the disk is a backup's. */
  onCut?(mark: Uint8Array, checkpoint: Checkpoint): void
  onCheckpointSaved(): void
  /** The machine has been discarded. There is none until state has been fetched. */
  onFetchStarted(): void
}

export interface ApplierView {
  readonly state: StateStore
  /** Absent while state is damaged or being fetched. */
  readonly machine: MachineView | undefined
  /** The machine, if it has reached the current epoch and no further. */
  readonly current: MachineView | undefined
  /** The last batch that has been applied, and the last whose runs have all ended. */
  readonly position: number
  readonly executed: number
  /** The position of this replica's last checkpoint, and the last that it has hashed. Neither need be stable. */
  readonly lastTaken: number
  readonly latestOwn: Pick<Checkpoint, 'position' | 'summary'> | undefined
  /** The certificate of the checkpoint that is on disk. */
  readonly saved: Checkpoint | undefined
  readonly savedPosition: number
  /** The position of the latest checkpoint known to be stable. */
  readonly newestPosition: number
  /** Whether threads have enough work that a small batch is not worth proposing. */
  readonly isBusy: boolean
  /** Whether the batches being applied are those that the replica found on its disk. */
  readonly isReplaying: boolean
  /** Whether a backup's checkpoint has been taken, and has yet to be saved. */
  readonly isCutting: boolean
  /** Whether threads are being drained, so that no more work should be given to them. */
  readonly isDraining: boolean
}

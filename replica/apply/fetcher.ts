import { type Checkpoint, WINDOW_INTERVALS } from '../../bft/index.js'
import type { Tuning } from '../../config/index.js'
import { savedFormOf } from '../../machine/index.js'
import type { StateStore } from '../../state/index.js'
import { encodeMessage } from '../../wire/index.js'
import type { Context } from '../context.js'
import type { Following } from './ports.js'

/** Decides when fetching a checkpoint's state is better than applying the log, and fetches it. */

/** How long the log may fail to supply a batch below a stable checkpoint before state is fetched. */
const STARVED_TICKS = 10

/** How a working machine stands to the latest stable checkpoint, at one tick. */
export interface Lag {
  /** Batches from the machine to that checkpoint. */
  readonly batches: number
  /** The machine could take the next batch, and the log does not have it. */
  readonly isStarved: boolean
  /** A run that the checkpoint includes does not finish here. */
  readonly isStuck: boolean
  /** The checkpoint is within the log that this replica found on its own disk. */
  readonly isOnDisk: boolean
  readonly isInEpoch: boolean
}

export class Fetcher {
  /** Set when the state is found wrong, until it is replaced. Nothing on disk is then reused unchecked. */
  distrust = false
  private target: Checkpoint | undefined
  private starvedTicks = 0

  constructor(
    private readonly context: Context,
    private readonly state: StateStore,
    private readonly tuning: () => Tuning,
  ) {}

  /** Asked once a tick while there is a machine. */
  isTooFarBehind({ batches, isStarved, isStuck, isOnDisk, isInEpoch }: Lag): boolean {
    this.starvedTicks = isStarved ? this.starvedTicks + 1 : 0
    const isFar = batches > this.farBatches && !isOnDisk
    return this.starvedTicks > STARVED_TICKS || isFar || isStuck || (batches > 0 && !isInEpoch)
  }

  /**
   * Asked once a tick while there is none. A target is kept while it can be, since fetching one checkpoint
   * and then replaying the log ends however fast the state changes, and chasing the newest may not.
   */
  shouldAimAt(newest: Checkpoint): boolean {
    const { target } = this
    if (!target) return true
    if (newest.position === target.position) return false
    return this.state.stalled || newest.position - target.position > this.farBatches
  }

  fetch(target: Checkpoint, { log, sources }: Following, done: () => void): void {
    const { context } = this
    const { position } = target
    context.note('info', this.target ? 'transfer-retargeted' : 'transfer-started', 'Fetching state', {
      position,
    })
    this.target = target
    if (position <= (log?.stable?.position ?? 0)) log?.truncate(position)
    this.state.fetch(savedFormOf(target), {
      peers: sources,
      distrust: this.distrust,
      send: (peer, request) => context.network.send(peer, encodeMessage({ kind: 'state-request', request })),
      done: () => {
        context.note('info', 'transfer-finished', 'Fetched state', { position })
        this.target = undefined
        this.distrust = false
        this.starvedTicks = 0
        done()
      },
    })
  }

  private get farBatches(): number {
    return 2 * WINDOW_INTERVALS * this.tuning().checkpointBatches
  }
}

/**
 * Keeps the hashing of checkpoints in step with the log. Neither runs far ahead of the other, so the cost of
 * a checkpoint is spread over its interval. This decides when work is done, and never what it gives.
 */

/** How far the log may run ahead of hashing, in checkpoints. Past it the log slows down evenly. */
const MAX_UNHASHED = 1.5
/**
 * A replica that restarts replays the log since its last saved checkpoint, which is up to two intervals, and
 * answers no client until that ends. So at first the log may run this many checkpoints further ahead. The
 * allowance shrinks by half a checkpoint for each one hashed, so that losing it causes no pause.
 */
const HEAD_START = 2
/** Hashing aims to finish when this much of the next interval is filled. */
const FINISH_AT = 0.75
/** A checkpoint of fewer bytes is over too soon to be worth spreading. */
const MIN_SPREAD_BYTES = 4096
/** With no batch for this long, there is nothing to make way for. */
const IDLE_TICKS = 8

export interface Gauges {
  /** Checkpoints that are taken and not yet hashed. */
  backlog(): number
  /** How much of the first of those is done, from 0 to 1. */
  progress(): number
  /** Checkpoints hashed since the replica started. */
  hashed(): number
  /** How much of the current interval the log has used, where 1 makes a checkpoint due. */
  filled(): number
  /** Whether the batches being applied are those that the replica found on its disk. */
  isReplaying(): boolean
}

export class Pacer {
  /** At most one for each of the state's queues of work. */
  private readonly held: (() => void)[] = []
  private spreads = false
  private idleTicks = 0

  constructor(
    private readonly gauges: Gauges,
    private readonly defer: (action: () => void) => void,
  ) {}

  /** Whether the next batch should wait for hashing. */
  get isLogAhead(): boolean {
    const { gauges } = this
    const unhashed = gauges.backlog() - gauges.progress() + Math.min(1, gauges.filled())
    return unhashed > MAX_UNHASHED + Math.max(0, HEAD_START - (gauges.hashed() + gauges.progress()) / 2)
  }

  /** Runs a slice of background work in the next turn, or by the next tick if the log should go first. */
  schedule(slice: () => void): void {
    if (this.logGoesFirst) this.held.push(slice)
    else this.defer(slice)
  }

  /** A checkpoint that is awaited, as by a backup, is hashed at full speed. */
  onCheckpoint(dirtyBytes: number, isAwaited: boolean): void {
    this.spreads = !isAwaited && dirtyBytes >= MIN_SPREAD_BYTES
    this.release()
  }

  onBatch(): void {
    this.idleTicks = 0
    if (this.held.length > 0 && !this.logGoesFirst) this.release()
  }

  tick(): void {
    this.idleTicks++
    this.release()
  }

  private get logGoesFirst(): boolean {
    const { gauges } = this
    if (this.idleTicks >= IDLE_TICKS) return false
    // No client is answered until the replay ends.
    if (gauges.isReplaying()) return !this.isLogAhead
    return this.spreads && gauges.backlog() === 1 && gauges.progress() > gauges.filled() / FINISH_AT
  }

  private release(): void {
    for (const slice of this.held.splice(0)) this.defer(slice)
  }
}

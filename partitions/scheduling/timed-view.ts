/** Stops an inline scan that proves long, since a command that is usually cheap may be given a wide range. */
import type { StateView } from '../../state/index.js'
import type { Entry } from '../execution/invocation.js'
import { unguarded } from '../execution/running.js'
import { type Claim, isClassClaim } from '../routing/claims.js'
import type { WorkerPool } from './worker-pool.js'

export const TOO_LONG = new Error('The command is being moved to a worker thread.')

const READS_PER_CLOCK_CHECK = 256

export function mayScan(claims: readonly Claim[]): boolean {
  for (const claim of claims) if (claim.to !== undefined || isClassClaim(claim)) return true
  return false
}

/** Throws {@link TOO_LONG} from a read after the deadline. */
export class TimedView implements StateView {
  private reads = 0

  constructor(
    private readonly view: StateView,
    private readonly clock: Pick<WorkerPool, 'nowMs'>,
    private readonly deadlineMs: number,
  ) {}

  get(key: string): Uint8Array | undefined {
    this.count()
    return this.view.get(key)
  }

  scan(from: string, to: string): Iterable<Entry> {
    return new TimedScan(this.view.scan(from, to)[Symbol.iterator](), this)
  }

  count(): void {
    if (++this.reads % READS_PER_CLOCK_CHECK !== 0) return
    if (unguarded(() => this.clock.nowMs()) > this.deadlineMs) throw TOO_LONG
  }
}

/** A class, because closures made for each scan would be a large part of a short one's cost. */
class TimedScan implements IterableIterator<Entry> {
  constructor(
    private readonly entries: Iterator<Entry>,
    private readonly view: TimedView,
  ) {}

  [Symbol.iterator](): this {
    return this
  }

  next(): IteratorResult<Entry> {
    this.view.count()
    return this.entries.next()
  }
}

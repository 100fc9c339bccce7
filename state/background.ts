/** Long work, cut into slices by counting it, so that it replays exactly and never stalls commands. */
import { StateDamagedError } from './damage.js'

/** Yields wherever it may be paused. */
export type Job<Result = void> = Generator<void, Result, void>

/** Work is counted in bytes hashed or copied. A slice takes about 2 ms. */
const SLICE_WORK = 768 * 1024
/** What a call to the disk costs beyond its bytes. */
export const RECORD_WORK = 2048
/** What finding, comparing or moving one key costs. */
export const KEY_WORK = 128

export class Meter {
  private spent = 0

  add(work: number): void {
    this.spent += work
  }

  /** Counts `work`, and says whether to yield now. */
  due(work = 0): boolean {
    if ((this.spent += work) < SLICE_WORK) return false
    this.spent = 0
    return true
  }
}

/** Runs jobs in order, one slice per turn. */
export class Background {
  private jobs: Job[] = []
  private scheduled = false
  private halted = false

  constructor(
    private readonly defer: (action: () => void) => void,
    private readonly onDamage: (error: StateDamagedError) => void,
  ) {}

  /** Jobs that are not finished. */
  get length(): number {
    return this.jobs.length
  }

  add(job: Job): void {
    if (this.halted) return
    this.jobs.push(job)
    this.schedule()
  }

  /** Forgets every job, and lifts the halt that damage causes. */
  reset(): void {
    this.jobs = []
    this.halted = false
  }

  private schedule(): void {
    if (this.scheduled || this.jobs.length === 0) return
    this.scheduled = true
    this.defer(() => this.step())
  }

  private step(): void {
    this.scheduled = false
    // A job may end by calling back into code that resets this queue.
    const { jobs } = this
    try {
      if (jobs[0]?.next().done) jobs.shift()
    } catch (error) {
      // Later jobs build on this one, so none of them may run.
      this.jobs = []
      this.halted = true
      if (!(error instanceof StateDamagedError)) throw error
      this.onDamage(error)
    }
    this.schedule()
  }
}

/** The most keys that the runtime is asked to sort in one call. */
const SORT_KEYS = 2048

/** A merge sort that can pause. */
export function* sorted(keys: string[], meter: Meter): Job<string[]> {
  if (keys.length <= SORT_KEYS) {
    keys.sort()
    if (meter.due(keys.length * 2 * KEY_WORK)) yield
    return keys
  }
  const left = yield* sorted(keys.slice(0, keys.length >>> 1), meter)
  const right = yield* sorted(keys.slice(left.length), meter)
  for (let l = 0, r = 0; l + r < keys.length;) {
    const at = l + r
    keys[at] = r === right.length || (l < left.length && left[l]! < right[r]!) ? left[l++]! : right[r++]!
    if (meter.due(KEY_WORK / 4)) yield
  }
  return keys
}

import { NONE } from '../base/index.js'
import { bool, type Infer, list, optional, struct, uint } from '../codec/index.js'
import type { Claim, Indexed, Job } from '../partitions/index.js'
import { type Share, shareCodec } from '../response-models/index.js'
import { type Command, commandCodec } from './items.js'
import { MAX_GROUPS } from './limits.js'

/** A value that may be read once `job` is done, which the pipeline sees to. */
export interface Pending<T> {
  readonly job: Job<unknown> | undefined
  get(): T
}

class Lazy<T> implements Pending<T> {
  /** `compute` is dropped once it has run, and with it all that it refers to. */
  constructor(
    readonly job: Job<unknown> | undefined,
    private compute: (() => T) | undefined,
    private value: T | undefined,
  ) {}

  get(): T {
    if (this.compute) {
      this.value = this.compute()
      this.compute = undefined
    }
    return this.value as T
  }
}

export const ready = <T>(value: T): Pending<T> => new Lazy(undefined, undefined, value)

export const lazily = <T>(job: Job<unknown> | undefined, compute: () => T): Pending<T> =>
  new Lazy(job, compute, undefined)

const ids = list(uint, Number.MAX_SAFE_INTEGER)

/** A slot in a checkpoint. Everything else about it is derived. */
export const unsettledCodec = struct({
  command: commandCodec,
  order: uint,
  own: optional(shareCodec),
  reports: list(optional(shareCodec), MAX_GROUPS),
  after: ids,
  blockers: ids,
  reported: bool,
  previewed: bool,
  abandoned: bool,
})
export type UnsettledRecord = Infer<typeof unsettledCodec>

/** A set of slots that costs next to nothing while it is empty, as most stay. */
class Links implements Iterable<Unsettled> {
  private slots: Set<Unsettled> | undefined

  get size(): number {
    return this.slots?.size ?? 0
  }

  has(slot: Unsettled): boolean {
    return this.slots?.has(slot) === true
  }

  add(slot: Unsettled): void {
    ;(this.slots ??= new Set()).add(slot)
  }

  delete(slot: Unsettled): boolean {
    return this.slots?.delete(slot) === true
  }

  clear(): void {
    this.slots = undefined
  }

  [Symbol.iterator](): Iterator<Unsettled> {
    return (this.slots ?? NONE)[Symbol.iterator]()
  }
}

/** A command that this group has ordered and not yet seen settled. */
export class Unsettled {
  /** This partition's share, from the moment it is handed to the scheduler. */
  own: Pending<Share> | undefined
  readonly reports: (Share | undefined)[]
  reportsDue: number
  /** The unsettled commands that this one depends on, and those that depend on it. */
  readonly after = new Links()
  readonly dependents = new Links()
  /** Those of `after` that must run, or release their keys, before this one can run. */
  readonly blockers = new Links()
  /** How many of `after` entered at this group and are not yet resolved. */
  unresolved = 0
  /** Complete here, and so is each dependency that entered here: it can gain no more dependencies. */
  resolved = false
  reported = false
  /** Its part has been sent straight to the client. */
  previewed = false
  /** Nothing depends on it any more. It stays, and counts against the limits, until it has all reports. */
  abandoned = false
  queued = false
  /** Where its claims are indexed, while later commands may depend on it. */
  indexed: Indexed<Unsettled> | undefined

  constructor(
    readonly command: Command,
    /** Its place among the commands this group has ordered. */
    readonly order: number,
    readonly enteredHere: boolean,
    /** What it claims in this partition, or `undefined` if it only passes through. */
    readonly claims: readonly Claim[] | undefined,
    readonly children: readonly string[],
  ) {
    this.reports = children.map(() => undefined)
    this.reportsDue = children.length
  }

  get hasRun(): boolean {
    return this.claims === undefined || this.own !== undefined
  }

  get holdsKeys(): boolean {
    return this.command.atomic && this.command.destinations.length > 1
  }

  /** The shares of this subtree, in the order of the cluster file. */
  get shares(): readonly Share[] {
    const reports = this.reports as Share[]
    if (!this.own) return reports
    return reports.length === 0 ? [this.own.get()] : [this.own.get(), ...reports]
  }

  toRecord(): UnsettledRecord {
    const idsOf = (slots: Links): number[] =>
      [...slots].map(({ command }) => command.id).sort((a, b) => a - b)
    const { command, order, reports, reported, previewed, abandoned } = this
    const links = { after: idsOf(this.after), blockers: idsOf(this.blockers) }
    return { command, order, own: this.own?.get(), reports, ...links, reported, previewed, abandoned }
  }
}

/** Slots that need another look, earliest first, so that the order of waking never matters. */
export class UnsettledQueue {
  private readonly heap: Unsettled[] = []

  add(slot: Unsettled): void {
    if (slot.queued) return
    slot.queued = true
    const { heap } = this
    let at = heap.length
    for (; at > 0 && heap[(at - 1) >> 1]!.order > slot.order; at = (at - 1) >> 1)
      heap[at] = heap[(at - 1) >> 1]!
    heap[at] = slot
  }

  take(): Unsettled | undefined {
    const { heap } = this
    const first = heap[0]
    const last = heap.pop()
    if (!first || !last) return undefined
    first.queued = false
    if (first === last) return first
    let at = 0
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && heap[child + 1]!.order < heap[child]!.order) child++
      if (heap[child]!.order > last.order) break
      heap[at] = heap[child]!
      at = child
    }
    heap[at] = last
    return first
  }
}

import TinyQueue from 'tinyqueue'
import { NONE } from '../base/index.js'
import { added, bool, type Infer, list, optional, struct, uint } from '../codec/index.js'
import type { Claim, Indexed } from '../partitions/index.js'
import { type Share, shareCodec } from '../response-models/index.js'
import { type AsOf, asOfCodec, type Command, commandCodec, type Fetch, fetchCodec } from './items.js'
import type { Kind } from './kinds/index.js'
import { MAX_GROUPS } from './limits.js'
import { lazily, type Pending, ready } from './pending.js'

const ids = list(uint, Number.MAX_SAFE_INTEGER)

/** An unsettled command in a checkpoint. Everything else about it is derived. */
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
  /** Absent if it would say nothing, as is always so at protocol level 1. */
  waiting: added(
    struct({
      renewedAt: optional(uint),
      charge: uint,
      deferred: bool,
      fetch: optional(fetchCodec),
      asOf: asOfCodec,
      keptBefore: uint,
      isSpoiled: bool,
    }),
  ),
})
export type UnsettledRecord = Infer<typeof unsettledCodec>

/** What a snapshot holds never changes, so its reader neither waits for other commands nor keeps them waiting. */
export const conflictsOf = ({ extension }: Command, claims: readonly Claim[]): readonly Claim[] =>
  extension?.snapshot === undefined ? claims : NONE

/** A set of commands that costs next to nothing while it is empty, as most stay. */
class Links implements Iterable<Unsettled> {
  private members: Set<Unsettled> | undefined

  get size(): number {
    return this.members?.size ?? 0
  }

  has(unsettled: Unsettled): boolean {
    return this.members?.has(unsettled) === true
  }

  add(unsettled: Unsettled): void {
    ;(this.members ??= new Set()).add(unsettled)
  }

  delete(unsettled: Unsettled): boolean {
    return this.members?.delete(unsettled) === true
  }

  clear(): void {
    this.members = undefined
  }

  [Symbol.iterator](): Iterator<Unsettled> {
    return (this.members ?? NONE)[Symbol.iterator]()
  }
}

function sharesOf(
  own: Pending<Share> | undefined,
  reports: readonly (Share | undefined)[],
): readonly Share[] {
  if (!own) return reports as Share[]
  return reports.length === 0 ? [own.get()] : [own.get(), ...(reports as Share[])]
}

/** A command that this group has ordered and not yet seen settled. */
export class Unsettled {
  /** This partition's share, from the moment it is handed to the scheduler. */
  own: Pending<Share> | undefined
  reports: (Share | undefined)[]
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
  /** For a read that entered here: when its time last started again. */
  renewedAt: number | undefined
  /** What it has taken from the budget of links. */
  charge = 0
  /** It could not afford its links, so it is neither run nor reported while it depends on anything. */
  deferred = false
  /** What its shares were last asked for, if they have been asked for again. */
  fetch: Fetch | undefined
  /** Which of its shares were collected ahead of a holder, and when. */
  asOf: AsOf = NONE
  /** At its entry group: the serial of the last kept settlement before it was ordered. */
  keptBefore = 0
  /** At its entry group: the kept writes cannot make up for what it has passed, if anything. */
  isSpoiled = false
  /** Its body is running at its entry group, and may yet turn out to lack rows. No checkpoint is taken meanwhile. */
  isRunning = false
  queued = false
  /** Where its claims are indexed, while later commands may depend on it. */
  indexed: Indexed<Unsettled> | undefined

  constructor(
    readonly command: Command,
    readonly kind: Kind,
    /** Its place among the commands this group has ordered. */
    readonly order: number,
    readonly enteredHere: boolean,
    /** What it claims in this group, or `undefined` if it only passes through, and has no share here. */
    readonly claims: readonly Claim[] | undefined,
    readonly children: readonly string[],
  ) {
    this.reports = children.map(() => undefined)
    this.reportsDue = children.length
  }

  /** The claims by which it depends on other commands here. */
  get conflicts(): readonly Claim[] | undefined {
    return this.claims && conflictsOf(this.command, this.claims)
  }

  /** The same in all its destinations. */
  get allConflicts(): readonly Claim[] {
    return conflictsOf(this.command, this.command.claims)
  }

  get hasRun(): boolean {
    return this.claims === undefined || this.own !== undefined
  }

  /** Whether its share must still wait for an earlier command. */
  get isBlocked(): boolean {
    return this.blockers.size > 0 || this.indexed?.awaited !== undefined
  }

  /** The shares of this subtree, in the order of the cluster file. */
  get shares(): readonly Share[] {
    return sharesOf(this.own, this.reports)
  }

  /** Makes something of this round's shares once its own is in, though another round may have begun by then. */
  fromShares<T>(make: (shares: readonly Share[]) => T): Pending<T> {
    const { own, reports } = this
    return lazily(own?.job, () => make(sharesOf(own, reports)))
  }

  /** Its shares are wanted again. */
  reopen(fetch: Fetch): void {
    this.fetch = fetch
    this.own = undefined
    this.asOf = NONE
    this.reports = this.children.map(() => undefined)
    this.reportsDue = this.children.length
    this.reported = false
    if (this.enteredHere && this.resolved) for (const later of this.dependents) later.unresolved++
    this.resolved = false
  }

  /** Takes back all but its links from a checkpoint. */
  restore({ own, reports, reported, previewed, abandoned, waiting }: UnsettledRecord): void {
    this.own = own && ready(own)
    this.reported = reported
    this.previewed = previewed
    this.abandoned = abandoned
    this.renewedAt = waiting?.renewedAt
    this.charge = waiting?.charge ?? 0
    this.deferred = waiting?.deferred ?? false
    this.fetch = waiting?.fetch
    this.asOf = waiting?.asOf ?? NONE
    this.keptBefore = waiting?.keptBefore ?? 0
    this.isSpoiled = waiting?.isSpoiled ?? false
    for (const [place, share] of reports.entries()) this.reports[place] = share
    this.reportsDue = reports.filter((share) => !share).length
  }

  toRecord(): UnsettledRecord {
    const idsOf = (links: Links): number[] =>
      [...links].map(({ command }) => command.id).sort((a, b) => a - b)
    const { command, order, reports, reported, previewed, abandoned } = this
    const { renewedAt, charge, deferred, fetch, asOf, keptBefore, isSpoiled } = this
    const [after, blockers] = [idsOf(this.after), idsOf(this.blockers)]
    const own = this.own?.get()
    const waiting =
      renewedAt !== undefined || charge + asOf.length + keptBefore > 0 || deferred || fetch || isSpoiled
        ? { renewedAt, charge, deferred, fetch, asOf, keptBefore, isSpoiled }
        : undefined
    return { command, order, own, reports, after, blockers, reported, previewed, abandoned, waiting }
  }
}

/** Commands that need another look, earliest first, so that the order of waking never matters. */
export class UnsettledQueue {
  private readonly heap = new TinyQueue<Unsettled>([], (a, b) => a.order - b.order)

  add(unsettled: Unsettled): void {
    if (unsettled.queued) return
    unsettled.queued = true
    this.heap.push(unsettled)
  }

  take(): Unsettled | undefined {
    const first = this.heap.pop()
    if (first) first.queued = false
    return first
  }
}

/**
 * The links from each unsettled command to those that it depends on, and their budget: rules 1, 4 and 8 of `index.ts`.
 *
 * N writes and then N reads of a range around them would take N² links, here or in the reports to the parent. But a
 * link only lets a command run or be reported before what it depends on is settled. One that waits for that needs none.
 */
import { NONE } from '../base/index.js'
import { type Claim, ConflictIndex } from '../partitions/index.js'
import type { Unsettled, UnsettledQueue } from './unsettled.js'

export interface LinkLimits {
  /** What a command may always spend: once to find its dependencies, and once to name them in its report. */
  readonly ownLinks: number
  readonly spareLinks: number
}

/** A command may spend more than its own while all of them together have been charged less than this. */
const sharedLinks = ({ ownLinks, spareLinks }: LinkLimits, commands: number): number =>
  spareLinks + 2 * ownLinks * commands

/**
 * The most links that a group's commands are charged for, if it has never held more commands than this. The links
 * that a group holds are charged to it, or to the child that reported them.
 */
export const linkBudgetFor = (limits: LinkLimits, commands: number): number =>
  sharedLinks(limits, commands) + 2 * limits.ownLinks * commands

export interface DependenciesHost {
  /** Takes the commands that may be able to go on. */
  readonly queue: UnsettledQueue
  /** How many commands the group holds. */
  commands(): number
  /** Nothing, if links have no budget. */
  limits(): LinkLimits | undefined
  /** Whether `later` must go on waiting once `earlier` has run, until that is settled. */
  isHeldUp(later: Unsettled, earlier: Unsettled): boolean
}

export class Dependencies {
  /** How many links are held, and the most that have been. No state depends on either. */
  links = 0
  peakLinks = 0
  private readonly index = new ConflictIndex<Unsettled>()
  /** The sum of the commands' charges. */
  private charged = 0

  constructor(private readonly host: DependenciesHost) {}

  /** Whether a command with these claims would depend on nothing. */
  isClear(claims: readonly Claim[]): boolean {
    return this.index.search(claims, 0) !== undefined
  }

  /** The latest commands that these claims conflict with, unless they are more than a command may always link to. */
  latestFor(claims: readonly Claim[]): readonly Unsettled[] {
    return this.index.search(claims, this.host.limits()?.ownLinks ?? 0)?.items ?? NONE
  }

  /** Wakes the commands that waited only for this one to run. */
  onRun(unsettled: Unsettled): void {
    if (unsettled.dependents.size === 0) return
    for (const later of unsettled.dependents)
      if (!this.host.isHeldUp(later, unsettled) && later.blockers.delete(unsettled))
        this.host.queue.add(later)
  }

  /** A deferred command whose share is wanted again waits as one that had never run. */
  onReopened({ deferred, indexed }: Unsettled): void {
    if (deferred && indexed) this.index.wait(indexed)
  }

  /** Links a command that has just been ordered to the latest of those that it conflicts with, or else defers it. */
  add(unsettled: Unsettled): void {
    const claims = unsettled.conflicts
    if (!claims) return
    const { allowance } = this
    const conflicts = this.index.search(claims, allowance)
    this.charge(unsettled, conflicts?.cost ?? allowance)
    unsettled.deferred = !conflicts
    for (const earlier of conflicts?.items ?? NONE) {
      this.link(unsettled, earlier)
      if (!earlier.hasRun || this.host.isHeldUp(unsettled, earlier)) unsettled.blockers.add(earlier)
    }
    this.insert(unsettled)
  }

  /** Takes a command back from a checkpoint, after all earlier ones. */
  restore(unsettled: Unsettled, after: readonly Unsettled[]): void {
    this.charged += unsettled.charge
    for (const earlier of after) this.link(unsettled, earlier)
    this.insert(unsettled)
  }

  link(unsettled: Unsettled, earlier: Unsettled): void {
    if (unsettled.after.has(earlier)) return
    this.peakLinks = Math.max(this.peakLinks, ++this.links)
    unsettled.after.add(earlier)
    earlier.dependents.add(unsettled)
    if (earlier.enteredHere && !earlier.resolved) unsettled.unresolved++
  }

  /**
   * The unsettled commands from the parent that this one depends on, directly or through local ones. If it cannot
   * afford to find them, it is deferred, and there is no answer until it depends on nothing.
   */
  inheritedBy(unsettled: Unsettled): number[] | undefined {
    if (unsettled.after.size === 0) return []
    if (unsettled.deferred) return undefined
    const { allowance } = this
    const reached = new Set([unsettled])
    const inherited: number[] = []
    let cost = 0
    for (const next of reached) {
      if (next !== unsettled && !next.enteredHere) inherited.push(next.command.id)
      else if ((cost += next.after.size) > allowance) break
      else for (const earlier of next.after) reached.add(earlier)
    }
    this.charge(unsettled, Math.min(cost, allowance))
    unsettled.deferred = cost > allowance
    return unsettled.deferred ? undefined : inherited.sort((a, b) => a - b)
  }

  /**
   * Takes a command out before those that it depends on. Later ones may reach those only through a writer, so the
   * writer's dependents are deferred. Those that have passed it will be asked for their shares again.
   */
  abandon(unsettled: Unsettled): void {
    const orphans = unsettled.claims?.some((claim) => claim.write) ? [...unsettled.dependents] : NONE
    this.remove(unsettled)
    for (const later of orphans) {
      if (!later.deferred && !later.hasRun) this.index.wait(later.indexed!)
      later.deferred = true
    }
  }

  /** Takes a command out of the order of conflicts, and wakes what waited for it. */
  remove(unsettled: Unsettled): void {
    const { queue } = this.host
    for (const later of unsettled.indexed ? this.index.remove(unsettled.indexed) : NONE) queue.add(later)
    unsettled.indexed = undefined
    this.charged -= unsettled.charge
    unsettled.charge = 0
    if (unsettled.after.size + unsettled.dependents.size === 0) return
    this.links -= unsettled.after.size + unsettled.dependents.size
    for (const earlier of unsettled.after) earlier.dependents.delete(unsettled)
    for (const later of unsettled.dependents) {
      later.after.delete(unsettled)
      later.blockers.delete(unsettled)
      if (unsettled.enteredHere && !unsettled.resolved) later.unresolved--
      queue.add(later)
    }
    for (const links of [unsettled.after, unsettled.blockers, unsettled.dependents]) links.clear()
  }

  private get allowance(): number {
    const limits = this.host.limits()
    if (!limits) return Infinity
    return limits.ownLinks + Math.max(0, sharedLinks(limits, this.host.commands()) - this.charged)
  }

  /** A search that gave up is charged too, or each command of a burst could repeat it at full length. */
  private charge(unsettled: Unsettled, cost: number): void {
    if (!this.host.limits()) return
    unsettled.charge += cost
    this.charged += cost
  }

  private insert(unsettled: Unsettled): void {
    const claims = unsettled.conflicts
    if (!claims) return
    unsettled.indexed = this.index.insert(unsettled, claims, unsettled.command.seed)
    if (unsettled.deferred && !unsettled.hasRun) this.index.wait(unsettled.indexed)
  }
}

/**
 * Relays commands down the tree, and settles them so that histories are linearizable. `index.ts` has the rules.
 *
 * Every choice here follows from the log alone. Results are only ever passed on as `Pending` values.
 */
import { assert, NONE } from '../base/index.js'
import { NO_BYTES } from '../codec/index.js'
import { type Claim, ConflictIndex } from '../partitions/index.js'
import { type Answer, NO_SHARE, refusal, type Share } from '../response-models/index.js'
import { Admission } from './admission.js'
import { decodeEntries, type Writes } from './entries.js'
import type { Executor } from './executor.js'
import { type Command, entryDepthOf, type Item, MAX_DEPENDENCIES, type SettlingItem } from './items.js'
import { type Conclusion, kindOf } from './kinds/index.js'
import type { LayoutView } from './layout-view.js'
import { lazily, type Pending, ready } from './pending.js'
import { ReadDeadlines } from './read-deadlines.js'
import { Unsettled, UnsettledQueue, type UnsettledRecord } from './unsettled.js'

export interface SettlerHost {
  readonly layout: LayoutView
  readonly group: string
  readonly executor: Executor
  /** As it is now. It changes through the log. */
  tuning(): { readonly maxUnsettled: number; readonly readTimeoutMs: number }
  /** The log's clock. */
  now(): number
  rules(): { readonly rationsCalls: boolean; readonly waitsForBusyGroups: boolean }
  /** The group has ordered this command. */
  onOrdered(command: Command): void
  send(neighbour: string, item: Pending<Item>): void
  answer(command: Command, conclusion: Pending<Conclusion>): void
  /** Every command before this barrier has taken effect here, and no write after it has. */
  onBarrier(command: Command): void
  /** Sends this partition's part straight to the client. */
  preview(command: Command, part: Pending<Answer>): void
}

export interface Trial {
  readonly command: Command
  readonly enteredHere: boolean
  /** Its turn has come in this group: every earlier write is in the state or with the scheduler. */
  readonly awaitsShare: boolean
}

/** Copied, since the state may keep a value for long, and these bytes are a view of a whole batch. */
const writesIn = (encoded: Uint8Array): Writes =>
  encoded.length === 0 ? NONE : decodeEntries(Buffer.from(encoded))

export class Settler {
  /** Counts the commands settled here ahead of the oldest of `unreported`. No state depends on it. */
  turnsTaken = 0
  private readonly byId = new Map<number, Unsettled>()
  private readonly index = new ConflictIndex<Unsettled>()
  private readonly queue = new UnsettledQueue()
  private readonly admission = new Admission()
  private readonly reads = new ReadDeadlines(() => this.host.tuning().readTimeoutMs)
  /** The parent's commands that had to wait for others here and are not yet reported, oldest first. */
  private readonly unreported = new Set<Unsettled>()
  private lastOrder = 0
  /** The barriers that are in force. An abandoned one is not, though it may wait long for its reports. */
  private readonly barriers = new Set<Unsettled>()
  private openTrial: Unsettled | undefined
  private isAdvancing = false

  constructor(private readonly host: SettlerHost) {}

  get size(): number {
    return this.byId.size
  }

  /** The log time at which the next read is abandoned. */
  get deadline(): number | undefined {
    return this.reads.next
  }

  get holdsBarrier(): boolean {
    return this.barriers.size > 0
  }

  /** The trial that is in force, until it is settled or abandoned. */
  get trial(): Trial | undefined {
    const { openTrial: open } = this
    if (!open) return undefined
    const { command, enteredHere, hasRun, blockers } = open
    return { command, enteredHere, awaitsShare: !hasRun && blockers.size === 0 }
  }

  /** Gives the trial this group's share. */
  shareTrial(share: Share): void {
    assert(this.trial?.awaitsShare, 'a trial is given its share once, when its turn has come')
    const open = this.openTrial!
    open.own = ready(share)
    this.queue.add(open)
    this.unblockAfter(open)
    this.advanceAll()
  }

  /** Ends the trial at its entry group, with this answer. */
  giveUpTrial(answer: Answer): void {
    assert(this.trial?.enteredHere, 'only its entry group gives a trial up')
    this.giveUp(this.openTrial!, answer)
  }

  isUnsettled(id: number): boolean {
    return this.byId.has(id)
  }

  /** Whether a command with these claims would depend on nothing. */
  isClear(claims: readonly Claim[]): boolean {
    return this.index.size === 0 || this.index.conflicts(claims).length === 0
  }

  /**
   * Takes a command at its entry group, unless there is no room for it. One that `mustEnter` needs no room, so
   * the caller bounds those itself.
   */
  enter(command: Command, mustEnter = false): boolean {
    const { executor, group } = this.host
    const { runAtOnce } = kindOf(command)
    if (runAtOnce && command.destinations[0] === group && this.isClear(command.claims)) {
      this.host.onOrdered(command)
      this.host.answer(command, runAtOnce(executor, command))
      return true
    }
    const { maxUnsettled } = this.host.tuning()
    if (!mustEnter && !this.admission.hasRoom(command, maxUnsettled, this.host.rules().rationsCalls))
      return false
    this.order(command)
    return true
  }

  /** Takes an item that a neighbouring group has certified. */
  receive(from: string, item: SettlingItem): void {
    if (item.kind === 'relay') return this.order(item.command)
    const unsettled = this.byId.get(item.id)
    assert(unsettled, 'a neighbour speaks only of commands that are open here')
    if (item.kind === 'settle') this.settle(unsettled, ready(writesIn(item.writes)))
    else if (item.kind === 'abandon') this.abandon(unsettled)
    else {
      for (const id of unsettled.abandoned ? [] : item.on) {
        const earlier = this.byId.get(id)
        if (earlier && !earlier.abandoned) this.link(unsettled, earlier)
      }
      if (item.kind === 'depends') return
      unsettled.reports[unsettled.children.indexOf(from)] = item.share
      unsettled.reportsDue--
      this.queue.add(unsettled)
    }
    this.advanceAll()
  }

  /** Gives up on old reads, so that one that waits for a dead partition cannot stall every write. */
  expire(now: number): void {
    for (const unsettled of this.reads.overdue(now)) {
      const message = `${unsettled.command.name} was given up: a partition that it needs did not answer in time`
      this.giveUp(unsettled, refusal('partition-unavailable', message))
    }
  }

  /** This group or a neighbour is known to be up, and behind with its work. */
  onBusy(group: string, now: number): void {
    this.reads.onBusy(group, this.host.layout.tree.parentOf(group) === this.host.group, now)
  }

  /** Every share must be in, since the records hold them. */
  records(): UnsettledRecord[] {
    const records = [...this.byId.values()].map((unsettled) => unsettled.toRecord())
    // The count goes on from where a replica restored from these records would take it up.
    this.lastOrder = records.at(-1)?.order ?? 0
    return records
  }

  restore(records: readonly UnsettledRecord[]): void {
    for (const record of records.toSorted((a, b) => a.order - b.order)) {
      const unsettled = this.open(record.command, (this.lastOrder = record.order))
      unsettled.own = record.own && ready(record.own)
      unsettled.reported = record.reported
      unsettled.previewed = record.previewed
      unsettled.abandoned = record.abandoned
      unsettled.renewedAt = record.renewedAt
      for (const [place, share] of record.reports.entries()) unsettled.reports[place] = share
      unsettled.reportsDue = record.reports.filter((share) => !share).length
      if (unsettled.abandoned) this.forget(unsettled)
      else if (unsettled.claims) unsettled.indexed = this.index.insert(unsettled, unsettled.claims)
      for (const id of record.after) this.link(unsettled, this.byId.get(id)!)
      for (const id of record.blockers) unsettled.blockers.add(this.byId.get(id)!)
      unsettled.resolved = unsettled.hasRun && unsettled.reportsDue === 0 && unsettled.unresolved === 0
    }
  }

  private open(command: Command, order: number): Unsettled {
    const { layout, group, executor } = this.host
    // The arguments are a view of a whole batch, which a command that waits for long must not keep alive.
    command.args = Buffer.from(command.args)
    const enteredHere = entryDepthOf(command.id) === layout.tree.depthOf(group)
    const children = layout.tree.childrenToward(group, command.destinations)
    const kind = kindOf(command)
    const claims = command.destinations.includes(group)
      ? kind.claimsHere(executor, command)
      : kind.isTrial
        ? NONE
        : undefined
    const unsettled = new Unsettled(command, kind, order, enteredHere, claims, children)
    this.byId.set(command.id, unsettled)
    if (kind.isBarrier) this.barriers.add(unsettled)
    if (kind.isTrial) this.openTrial = unsettled
    if (!enteredHere) return unsettled
    this.admission.add(command, 1)
    // A read may be given up, unless it is a follow-up that leaves tasks and has no one to tell: they would be lost.
    const mustRun =
      kind.ending.leavesTasks && command.issued !== undefined && command.issued.replyTo === undefined
    if (children.length > 0 && !mustRun && !kind.isTrial && !command.claims.some((claim) => claim.write))
      this.reads.add(unsettled)
    return unsettled
  }

  private close(unsettled: Unsettled): void {
    this.byId.delete(unsettled.command.id)
    if (unsettled.enteredHere) this.admission.add(unsettled.command, -1)
  }

  private order(command: Command): void {
    this.host.onOrdered(command)
    const unsettled = this.open(command, ++this.lastOrder)
    for (const child of unsettled.children) this.host.send(child, ready({ kind: 'relay', command }))
    if (unsettled.kind.isBarrier && !unsettled.claims) this.host.onBarrier(command)
    for (const earlier of unsettled.claims ? this.index.conflicts(unsettled.claims) : NONE) {
      this.link(unsettled, earlier)
      if (!earlier.hasRun || earlier.kind.holdsKeys) unsettled.blockers.add(earlier)
    }
    unsettled.indexed = unsettled.claims && this.index.insert(unsettled, unsettled.claims)
    this.queue.add(unsettled)
    this.advanceAll()
  }

  private link(unsettled: Unsettled, earlier: Unsettled): void {
    if (unsettled.after.has(earlier)) return
    unsettled.after.add(earlier)
    earlier.dependents.add(unsettled)
    if (!earlier.enteredHere || earlier.resolved) return
    unsettled.unresolved++
    if (!unsettled.enteredHere && !unsettled.reported) this.unreported.add(unsettled)
  }

  /** The host may enter a command as it is told of another's conclusion. The loop that is running then takes it. */
  private advanceAll(): void {
    if (this.isAdvancing) return
    this.isAdvancing = true
    for (let unsettled = this.queue.take(); unsettled; unsettled = this.queue.take()) this.advance(unsettled)
    this.isAdvancing = false
  }

  private advance(unsettled: Unsettled): void {
    if (unsettled.abandoned) return this.retire(unsettled)
    if (!unsettled.hasRun) {
      if (unsettled.blockers.size > 0) return
      unsettled.own = unsettled.kind.runShare(this.host.executor, unsettled.command, unsettled.claims!)
      if (!unsettled.own) return
      if (unsettled.kind.isBarrier) this.host.onBarrier(unsettled.command)
      this.unblockAfter(unsettled)
    }
    if (unsettled.after.size === 0) this.preview(unsettled)
    if (unsettled.reportsDue > 0 || unsettled.unresolved > 0) return
    if (!unsettled.enteredHere) return this.report(unsettled)
    if (unsettled.after.size === 0) return this.conclude(unsettled)
    if (unsettled.resolved) return
    unsettled.resolved = true
    for (const later of unsettled.dependents) if (--later.unresolved === 0) this.queue.add(later)
  }

  /** Wakes the commands that waited only for this one to run. */
  private unblockAfter(unsettled: Unsettled): void {
    if (unsettled.kind.holdsKeys || unsettled.dependents.size === 0) return
    for (const later of unsettled.dependents) if (later.blockers.delete(unsettled)) this.queue.add(later)
  }

  private preview(unsettled: Unsettled): void {
    const { command, kind, own } = unsettled
    if (unsettled.previewed || !own || !kind.spansPartitions) return
    unsettled.previewed = true
    const part = kind.partOf(this.host.executor, command, own)
    if (part) this.host.preview(command, part)
  }

  private report(unsettled: Unsettled): void {
    if (unsettled.reported) return
    unsettled.reported = true
    if (this.unreported.size > 0) this.unreported.delete(unsettled)
    const { layout, group, executor } = this.host
    const { abandoned, command, kind } = unsettled
    const { id } = command
    const parent = layout.tree.parentOf(group)!
    const inherited = this.inheritedBy(unsettled)
    while (inherited.length > MAX_DEPENDENCIES) {
      this.host.send(parent, ready({ kind: 'depends', id, on: inherited.splice(0, MAX_DEPENDENCIES) }))
    }
    const share = (): Share => (abandoned ? NO_SHARE : kind.combine(executor, command, unsettled.shares))
    this.host.send(
      parent,
      lazily(unsettled.own?.job, () => ({ kind: 'report', id, on: inherited, share: share() })),
    )
  }

  /** The unsettled commands from the parent that this one depends on, directly or through local ones. */
  private inheritedBy(unsettled: Unsettled): number[] {
    if (unsettled.after.size === 0) return []
    const reached = new Set(unsettled.after)
    const inherited: number[] = []
    for (const earlier of reached) {
      if (!earlier.enteredHere) inherited.push(earlier.command.id)
      else for (const next of earlier.after) reached.add(next)
    }
    return inherited.sort((a, b) => a - b)
  }

  private conclude(unsettled: Unsettled): void {
    const { executor } = this.host
    const { conclusion, writes } = unsettled.kind.conclude(executor, unsettled)
    this.host.answer(unsettled.command, conclusion)
    this.settle(unsettled, writes)
  }

  private settle(unsettled: Unsettled, writes: Pending<Writes>): void {
    const { command, claims } = unsettled
    const { holdsKeys } = unsettled.kind
    const { executor } = this.host
    if (this.host.rules().waitsForBusyGroups) this.reads.onSettled(unsettled, this.host.now())
    if (this.unreported.size > 0 && unsettled.order < this.unreported.values().next().value!.order)
      this.turnsTaken++
    this.preview(unsettled)
    if (holdsKeys && claims) executor.write(command, claims, writes)
    for (const child of unsettled.children) {
      const below = (): Uint8Array =>
        holdsKeys ? executor.writesFor(command, child, writes.get()) : NO_BYTES
      this.host.send(
        child,
        lazily(writes.job, () => ({ kind: 'settle', id: command.id, writes: below() })),
      )
    }
    this.detach(unsettled)
    this.close(unsettled)
  }

  private giveUp(unsettled: Unsettled, answer: Answer): void {
    this.host.answer(unsettled.command, ready({ answer }))
    this.abandon(unsettled)
    this.advanceAll()
  }

  private abandon(unsettled: Unsettled): void {
    for (const child of unsettled.children)
      this.host.send(child, ready({ kind: 'abandon', id: unsettled.command.id }))
    this.detach(unsettled)
    unsettled.abandoned = true
    this.queue.add(unsettled)
  }

  /** An abandoned command is still reported, so that the entry group knows when its room is free. */
  private retire(unsettled: Unsettled): void {
    if (unsettled.reportsDue > 0) return
    if (!unsettled.enteredHere) this.report(unsettled)
    this.close(unsettled)
  }

  /** The command is no longer in force. */
  private forget(unsettled: Unsettled): void {
    this.reads.delete(unsettled)
    if (this.unreported.size > 0) this.unreported.delete(unsettled)
    if (this.barriers.size > 0) this.barriers.delete(unsettled)
    if (this.openTrial === unsettled) this.openTrial = undefined
  }

  /** Takes a command out of the order of conflicts, and wakes what waited for it. */
  private detach(unsettled: Unsettled): void {
    if (unsettled.indexed) this.index.remove(unsettled.indexed)
    unsettled.indexed = undefined
    this.forget(unsettled)
    if (unsettled.after.size + unsettled.dependents.size === 0) return
    for (const earlier of unsettled.after) earlier.dependents.delete(unsettled)
    for (const later of unsettled.dependents) {
      later.after.delete(unsettled)
      later.blockers.delete(unsettled)
      if (unsettled.enteredHere && !unsettled.resolved) later.unresolved--
      this.queue.add(later)
    }
    for (const links of [unsettled.after, unsettled.blockers, unsettled.dependents]) links.clear()
  }
}

/**
 * Relays commands down the tree, and settles them so that histories are linearizable. `index.ts` has the rules.
 *
 * Every choice here follows from the log alone. Results are only ever passed on as `Pending` values.
 */
import { assert, NONE } from '../base/index.js'
import { NO_BYTES } from '../codec/index.js'
import type { Claim } from '../partitions/index.js'
import { type Answer, NO_SHARE, refusal, type Share } from '../response-models/index.js'
import { Admission } from './admission.js'
import { Dependencies } from './dependencies.js'
import { decodeEntries, type Writes } from './entries.js'
import { type Command, entryDepthOf, type Fetch, MAX_DEPENDENCIES, type SettlingItem } from './items.js'
import { kindOf, type Settlement } from './kinds/index.js'
import { lazily, type Pending, ready } from './pending.js'
import { mayBeGivenUp, ReadDeadlines } from './read-deadlines.js'
import type { SettlerHost, SettlerSizes, Trial } from './settler-host.js'
import { conflictsOf, Unsettled, UnsettledQueue, type UnsettledRecord } from './unsettled.js'

/** Copied, since the state may keep a value for long, and these bytes are a view of a whole batch. */
const writesIn = (encoded: Uint8Array): Writes =>
  encoded.length === 0 ? NONE : decodeEntries(Buffer.from(encoded))

export class Settler {
  /** Counts the commands settled here ahead of the oldest of `unreported`. No state depends on it. */
  turnsTaken = 0
  private readonly byId = new Map<number, Unsettled>()
  private readonly queue = new UnsettledQueue()
  private readonly dependencies = new Dependencies({
    queue: this.queue,
    commands: () => this.size,
    limits: () => (this.host.rules().budgetsLinks ? this.host.limits : undefined),
  })
  private readonly admission = new Admission()
  private readonly reads = new ReadDeadlines(() => this.host.tuning().readTimeoutMs)
  /** The parent's commands that had to wait for others here and are not yet reported, oldest first. */
  private readonly unreported = new Set<Unsettled>()
  private lastOrder = 0
  private peakSize = 0
  /** The barriers that are in force. An abandoned one is not, though it may wait long for its reports. */
  private readonly barriers = new Set<Unsettled>()
  private openTrial: Unsettled | undefined
  /** The bodies that are running here and may lack rows, in the order that they began. */
  private readonly running: [Unsettled, Settlement][] = []
  private isAdvancing = false

  constructor(private readonly host: SettlerHost) {}

  get size(): number {
    return this.byId.size
  }

  get sizes(): SettlerSizes {
    const { links, peakLinks } = this.dependencies
    return { unsettled: this.size, peakUnsettled: this.peakSize, links, peakLinks }
  }

  /** The log time at which the next read is abandoned. */
  get deadline(): number | undefined {
    return this.reads.next
  }

  /** Whether `takeIn` has something to do. */
  get awaitsRuns(): boolean {
    return this.running.length > 0
  }

  get holdsBarrier(): boolean {
    return this.barriers.size > 0
  }

  /** The trial that is in force, until it is settled or abandoned. */
  get trial(): Trial | undefined {
    const { openTrial: open } = this
    if (!open) return undefined
    const { command, enteredHere, hasRun, isBlocked } = open
    return { command, enteredHere, awaitsShare: !hasRun && !isBlocked }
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
    return this.dependencies.isClear(claims)
  }

  /**
   * Takes a command at its entry group, unless there is no room for it. One that `mustEnter` needs no room, so
   * the caller bounds those itself.
   */
  enter(command: Command, mustEnter = false): boolean {
    const { executor, group } = this.host
    const { runAtOnce } = kindOf(command)
    if (
      runAtOnce &&
      command.destinations[0] === group &&
      this.isClear(conflictsOf(command, command.claims))
    ) {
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
    else if (item.kind === 'fetch') this.gatherAgain(unsettled, item.fetch)
    else {
      for (const id of unsettled.abandoned ? [] : item.on) {
        const earlier = this.byId.get(id)
        if (earlier && !earlier.abandoned) this.dependencies.link(unsettled, earlier)
      }
      this.noteWaiting(unsettled)
      if (item.kind === 'depends') return
      unsettled.reports[unsettled.children.indexOf(from)] = item.share
      unsettled.reportsDue--
      this.queue.add(unsettled)
    }
    this.advanceAll()
  }

  /** Settles the commands whose runs have turned out to lack no rows, and fetches for the others. Every job must be done. */
  takeIn(): void {
    for (const [unsettled, settlement] of this.running.splice(0)) {
      unsettled.isRunning = false
      if (unsettled.abandoned) continue
      const fetch = settlement.lacking!.get()
      if (fetch) this.gatherAgain(unsettled, fetch)
      else this.end(unsettled, settlement)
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
      unsettled.restore(record)
      if (unsettled.abandoned) this.forget(unsettled)
      else
        this.dependencies.restore(
          unsettled,
          record.after.map((id) => this.byId.get(id)!),
        )
      this.noteWaiting(unsettled)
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
    this.peakSize = Math.max(this.peakSize, this.size)
    if (kind.isBarrier) this.barriers.add(unsettled)
    if (kind.isTrial) this.openTrial = unsettled
    if (!enteredHere) return unsettled
    this.admission.add(command, 1)
    if (mayBeGivenUp(unsettled)) this.reads.add(unsettled)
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
    this.dependencies.add(unsettled)
    this.noteWaiting(unsettled)
    this.queue.add(unsettled)
    this.advanceAll()
  }

  private noteWaiting(unsettled: Unsettled): void {
    if (unsettled.enteredHere || unsettled.reported || unsettled.abandoned) return
    if (unsettled.unresolved > 0 || unsettled.deferred) this.unreported.add(unsettled)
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
    if (unsettled.isRunning) return
    if (!unsettled.hasRun) {
      if (unsettled.isBlocked) return
      unsettled.own = unsettled.kind.runShare(
        this.host.executor,
        unsettled.command,
        unsettled.claims!,
        unsettled.fetch,
      )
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
    const inherited = this.dependencies.inheritedBy(unsettled)
    if (!inherited) return this.noteWaiting(unsettled)
    unsettled.reported = true
    if (this.unreported.size > 0) this.unreported.delete(unsettled)
    const { layout, group, executor } = this.host
    const { abandoned, command, kind } = unsettled
    const { id } = command
    const parent = layout.tree.parentOf(group)!
    while (inherited.length > MAX_DEPENDENCIES) {
      this.host.send(parent, ready({ kind: 'depends', id, on: inherited.splice(0, MAX_DEPENDENCIES) }))
    }
    const reportOf = (share: Share): SettlingItem => ({ kind: 'report', id, on: inherited, share })
    const report = abandoned
      ? lazily(unsettled.own?.job, () => reportOf(NO_SHARE))
      : unsettled.fromShares((shares) => reportOf(kind.combine(executor, command, shares)))
    this.host.send(parent, report)
  }

  private conclude(unsettled: Unsettled): void {
    const settlement = unsettled.kind.conclude(this.host.executor, unsettled)
    if (!settlement.lacking) return this.end(unsettled, settlement)
    unsettled.isRunning = true
    this.running.push([unsettled, settlement])
    this.host.askForDrain()
  }

  private gatherAgain(unsettled: Unsettled, fetch: Fetch): void {
    for (const child of unsettled.children)
      this.host.send(child, ready({ kind: 'fetch', id: unsettled.command.id, fetch }))
    unsettled.reopen(fetch)
    this.reads.onFetch(unsettled, this.host.now())
    this.queue.add(unsettled)
  }

  private end(unsettled: Unsettled, { conclusion, writes }: Settlement): void {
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
    this.forget(unsettled)
    this.dependencies.remove(unsettled)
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
    this.forget(unsettled)
    this.dependencies.abandon(unsettled)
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
}

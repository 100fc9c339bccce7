/**
 * Relays commands down the tree, and settles them so that histories are linearizable. `index.ts` has the rules.
 *
 * Every choice here follows from the log alone. Results are only ever passed on as `Pending` values.
 */
import { assert, NONE } from '../base/index.js'
import { NO_BYTES } from '../codec/index.js'
import type { Claim } from '../partitions/index.js'
import { type Answer, refusal, type Share } from '../response-models/index.js'
import { Dependencies } from './dependencies.js'
import { Entrance } from './entrance.js'
import { decodeEntries, type Writes } from './entries.js'
import { InForce } from './in-force.js'
import { type Command, detached, entryDepthOf, type Fetch, type SettlingItem } from './items.js'
import { FETCH_AFRESH, kindOf, type Settlement } from './kinds/index.js'
import { mayPass, Passing } from './passing.js'
import { lazily, type Pending, ready } from './pending.js'
import { mayBeGivenUp, ReadDeadlines } from './read-deadlines.js'
import { Reports } from './reports.js'
import type { SettlerHost, SettlerRecords, SettlerSizes, Trial } from './settler-host.js'
import { Unsettled, UnsettledQueue } from './unsettled.js'

/** Copied, since the state may keep a value for long, and these bytes are a view of a whole batch. */
const writesIn = (encoded: Uint8Array): Writes =>
  encoded.length === 0 ? NONE : decodeEntries(Buffer.from(encoded))

export class Settler {
  private readonly byId = new Map<number, Unsettled>()
  private readonly queue = new UnsettledQueue()
  private readonly dependencies = new Dependencies({
    queue: this.queue,
    commands: () => this.byId.size,
    limits: () => (this.host.rules().budgetsLinks ? this.host.limits : undefined),
    isHeldUp: (later, earlier) =>
      earlier.kind.holdsKeys && !(this.host.rules().pipelinesHotKeys && mayPass(later, earlier)),
  })
  private readonly reads = new ReadDeadlines(() => this.host.tuning().readTimeoutMs)
  private readonly inForce = new InForce()
  private readonly entrance: Entrance
  private readonly passing: Passing
  private readonly reports: Reports
  private lastOrder = 0
  private peakSize = 0
  /** The bodies that are running here and may lack rows, in the order that they began. */
  private readonly running: [Unsettled, Settlement][] = []
  private isAdvancing = false

  constructor(private readonly host: SettlerHost) {
    this.entrance = new Entrance(host, this.dependencies, (command) => {
      this.order(command)
      return this.byId.get(command.id)?.order
    })
    this.passing = new Passing(host.executor)
    this.reports = new Reports(host, this.dependencies)
  }

  get size(): number {
    return this.byId.size + this.entrance.parking.size
  }

  get turnsTaken(): number {
    return this.reports.turnsTaken
  }

  get sizes(): SettlerSizes {
    const { links, peakLinks } = this.dependencies
    const parked = this.entrance.parking.size
    return { unsettled: this.size, parked, peakUnsettled: this.peakSize, links, peakLinks }
  }

  /** The log time at which the next read is abandoned, or the next lot is ordered. */
  get deadline(): number {
    return Math.min(this.reads.next ?? Infinity, this.entrance.parking.deadline ?? Infinity)
  }

  /** Whether `takeIn` has something to do. */
  get awaitsRuns(): boolean {
    return this.running.length > 0
  }

  get holdsBarrier(): boolean {
    return this.inForce.hasBarrier
  }

  /** The trial that is in force, until it is settled or abandoned. */
  get trial(): Trial | undefined {
    return this.inForce.trial
  }

  /** Gives the trial this group's share. */
  shareTrial(share: Share): void {
    assert(this.trial?.awaitsShare, 'a trial is given its share once, when its turn has come')
    const open = this.inForce.openTrial!
    open.own = ready(share)
    this.queue.add(open)
    this.dependencies.onRun(open)
    this.advanceAll()
  }

  /** Ends the trial at its entry group, with this answer. */
  giveUpTrial(answer: Answer): void {
    assert(this.trial?.enteredHere, 'only its entry group gives a trial up')
    this.giveUp(this.inForce.openTrial!, answer)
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
    return this.entrance.enter(command, mustEnter)
  }

  /** Orders the next lot of parked commands, if it is due. Called at the end of each batch. */
  unpark(): void {
    this.entrance.unpark()
  }

  /** Takes an item that a neighbouring group has certified. */
  receive(from: string, item: SettlingItem): void {
    if (item.kind === 'relay') return this.order(item.command)
    const unsettled = this.byId.get(item.id)
    assert(unsettled, 'a neighbour speaks only of commands that are open here')
    if (item.kind === 'settle') this.settle(unsettled, ready(writesIn(item.writes)))
    else if (item.kind === 'settle-kept') this.settle(unsettled, ready(writesIn(item.writes)), item.serial)
    else if (item.kind === 'abandon') this.abandon(unsettled)
    else if (item.kind === 'fetch') this.gatherAgain(unsettled, item.fetch)
    else {
      for (const id of unsettled.abandoned ? [] : item.on) {
        const earlier = this.byId.get(id)
        if (earlier && !earlier.abandoned) this.dependencies.link(unsettled, earlier)
      }
      this.reports.noteWaiting(unsettled)
      if (item.kind === 'depends') return
      unsettled.reports[unsettled.children.indexOf(from)] = item.share
      if (item.asOf) unsettled.asOf = [...unsettled.asOf, ...item.asOf]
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
    const overdue = [...this.reads.overdue(now)]
    if (overdue.length > 0 && this.host.rules().pipelinesHotKeys) this.passing.onGivenUp(overdue)
    for (const unsettled of overdue) {
      // It may have waited only for one that was given up before it.
      if (!this.reads.isOverdue(unsettled, now)) continue
      const message = `${unsettled.command.name} was given up: a partition that it needs did not answer in time`
      this.giveUp(unsettled, refusal('partition-unavailable', message))
    }
  }

  /** Every job is done. */
  onDrained(): void {
    this.passing.onDrained()
  }

  /** This group or a neighbour is known to be up, and behind with its work. */
  onBusy(group: string, now: number): void {
    this.reads.onBusy(group, this.host.layout.tree.parentOf(group) === this.host.group, now)
  }

  /** Every share must be in, since the records hold them. */
  records(): SettlerRecords {
    const passing = this.passing.toRecord()
    const unsettled = [...this.byId.values()].map((each) => each.toRecord())
    // The count goes on from where a replica restored from these records would take it up.
    this.lastOrder = unsettled.at(-1)?.order ?? 0
    return { unsettled, passing, parking: this.entrance.parking.toRecord() }
  }

  restore({ unsettled: records, passing, parking }: SettlerRecords): void {
    if (passing) this.passing.restore(passing)
    for (const record of records.toSorted((a, b) => a.order - b.order)) {
      const unsettled = this.open(record.command, (this.lastOrder = record.order))
      unsettled.restore(record)
      if (unsettled.abandoned) this.forget(unsettled)
      else
        this.dependencies.restore(
          unsettled,
          record.after.map((id) => this.byId.get(id)!),
        )
      this.reports.noteWaiting(unsettled)
      for (const id of record.blockers) unsettled.blockers.add(this.byId.get(id)!)
      unsettled.resolved = unsettled.hasRun && unsettled.reportsDue === 0 && unsettled.unresolved === 0
    }
    // Last, or forgetting an abandoned command would count as a sign of work on the lot.
    if (parking) this.entrance.restore(parking)
  }

  private open(command: Command, order: number): Unsettled {
    const { layout, group, executor } = this.host
    const enteredHere = entryDepthOf(command.id) === layout.tree.depthOf(group)
    const children = layout.tree.childrenToward(group, command.destinations)
    const kind = kindOf(command)
    const claims = command.destinations.includes(group)
      ? kind.claimsHere(executor, command)
      : kind.isTrial
        ? NONE
        : undefined
    const unsettled = new Unsettled(detached(command), kind, order, enteredHere, claims, children)
    this.byId.set(command.id, unsettled)
    this.peakSize = Math.max(this.peakSize, this.byId.size)
    this.inForce.add(unsettled)
    this.passing.onOpened(unsettled)
    if (!enteredHere) return unsettled
    this.entrance.admission.add(command, 1)
    if (mayBeGivenUp(unsettled)) this.reads.add(unsettled)
    return unsettled
  }

  private close(unsettled: Unsettled): void {
    this.byId.delete(unsettled.command.id)
    if (unsettled.enteredHere) this.entrance.admission.add(unsettled.command, -1)
  }

  private order(command: Command): void {
    const { isBarrier, isTrial } = kindOf(command)
    if (isBarrier || isTrial) this.entrance.unparkAll()
    this.host.onOrdered(command)
    const unsettled = this.open(command, ++this.lastOrder)
    for (const child of unsettled.children) this.host.send(child, ready({ kind: 'relay', command }))
    if (isBarrier && !unsettled.claims) this.host.onBarrier(command)
    this.dependencies.add(unsettled)
    this.reports.noteWaiting(unsettled)
    this.queue.add(unsettled)
    this.advanceAll()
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
      const { kind, command, claims, fetch } = unsettled
      const isAhead = this.passing.onCollecting(unsettled)
      unsettled.own = kind.runShare(this.host.executor, command, claims!, { fetch, isAhead })
      if (!unsettled.own) return
      if (kind.isBarrier) this.host.onBarrier(command)
      this.dependencies.onRun(unsettled)
    }
    if (unsettled.after.size === 0) this.preview(unsettled)
    if (unsettled.reportsDue > 0 || unsettled.unresolved > 0) return
    if (!unsettled.enteredHere) return this.reports.send(unsettled)
    if (unsettled.after.size === 0) return this.conclude(unsettled)
    if (unsettled.resolved) return
    unsettled.resolved = true
    for (const later of unsettled.dependents) if (--later.unresolved === 0) this.queue.add(later)
  }

  private preview(unsettled: Unsettled): void {
    const { command, kind, own } = unsettled
    if (unsettled.previewed || !own || !kind.spansPartitions) return
    unsettled.previewed = true
    const part = kind.partOf(this.host.executor, command, own)
    if (part) this.host.preview(command, part)
  }

  private conclude(unsettled: Unsettled): void {
    if (unsettled.isSpoiled && unsettled.asOf.length > 0) return this.gatherAgain(unsettled, FETCH_AFRESH)
    const settlement = unsettled.kind.conclude(
      this.host.executor,
      unsettled,
      this.passing.lackedBy(unsettled),
    )
    if (!settlement.lacking) return this.end(unsettled, settlement)
    unsettled.isRunning = true
    this.running.push([unsettled, settlement])
    this.host.askForDrain()
  }

  private gatherAgain(unsettled: Unsettled, fetch: Fetch): void {
    for (const child of unsettled.children)
      this.host.send(child, ready({ kind: 'fetch', id: unsettled.command.id, fetch }))
    unsettled.reopen(fetch)
    this.dependencies.onReopened(unsettled)
    this.reads.onFetch(unsettled, this.host.now())
    this.queue.add(unsettled)
  }

  private end(unsettled: Unsettled, { conclusion, writes }: Settlement): void {
    this.host.answer(unsettled.command, conclusion)
    this.passing.onEnded(unsettled)
    const serial = this.host.rules().pipelinesHotKeys ? this.passing.keep(unsettled, writes) : undefined
    this.settle(unsettled, writes, serial)
  }

  /** `serial` is present if the entry group keeps the writes. */
  private settle(unsettled: Unsettled, writes: Pending<Writes>, serial?: number): void {
    const { command, claims } = unsettled
    const { holdsKeys } = unsettled.kind
    const { executor } = this.host
    if (this.host.rules().waitsForBusyGroups) this.reads.onSettled(unsettled, this.host.now())
    this.reports.onSettled(unsettled)
    if (serial !== undefined && !unsettled.enteredHere) this.passing.onApplied(unsettled, serial)
    this.preview(unsettled)
    if (holdsKeys && claims) executor.write(command, claims, writes)
    for (const child of unsettled.children) {
      const below = (): Uint8Array =>
        holdsKeys ? executor.writesFor(command, child, writes.get()) : NO_BYTES
      const item = (): SettlingItem =>
        serial === undefined
          ? { kind: 'settle', id: command.id, writes: below() }
          : { kind: 'settle-kept', id: command.id, serial, writes: below() }
      this.host.send(child, lazily(writes.job, item))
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
    if (!unsettled.enteredHere) this.reports.send(unsettled)
    this.close(unsettled)
  }

  /** The command is no longer in force. */
  private forget(unsettled: Unsettled): void {
    this.reads.delete(unsettled)
    this.reports.forget(unsettled)
    this.inForce.delete(unsettled)
    this.passing.onEnded(unsettled)
    this.entrance.parking.onEnded(unsettled, this.host.now())
  }
}

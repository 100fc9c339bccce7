/**
 * Relays commands down the tree, and settles them so that histories are linearizable.
 *
 * Atomic multicast alone is not enough: one partition runs a two-partition write, and a client reads
 * the new value there and then the old one from the slower partition. So:
 *
 * 1. A command depends on the earlier unsettled commands that it conflicts with in a group.
 * 2. A group reports a command once it has run here and in every child. The report names the
 *    dependencies that came from the parent. One that entered here is first completed, and is then
 *    replaced by its own.
 * 3. The entry group settles a command when it is complete and its dependencies are settled. It then
 *    answers, and sends the settlement down.
 * 4. A multicast runs at once and holds nothing. Only answers wait.
 * 5. An atomic command that spans partitions holds its keys until it is settled.
 *
 * Every choice here follows from the log alone. Results are only ever passed on as `Pending` values.
 */
import { assert, NONE } from '../base/index.js'
import { NO_BYTES } from '../codec/index.js'
import { type Claim, ConflictIndex } from '../partitions/index.js'
import { type Answer, NO_SHARE, refusal, type Share } from '../response-models/index.js'
import { Admission } from './admission.js'
import { decodeEntries, type Writes } from './entries.js'
import type { Conclusion, Executor } from './executor.js'
import {
  BACKUP,
  type Command,
  entryDepthOf,
  type Item,
  MAX_DEPENDENCIES,
  type SettlingItem,
} from './items.js'
import type { Tree } from './tree.js'
import { lazily, type Pending, ready, Unsettled, UnsettledQueue, type UnsettledRecord } from './unsettled.js'

export interface SettlerHost {
  readonly tree: Tree
  readonly group: string
  readonly executor: Executor
  readonly maxUnsettled: number
  readonly readTimeoutMs: number
  /** The group has ordered this command. */
  onOrdered(command: Command): void
  send(neighbour: string, item: Pending<Item>): void
  answer(command: Command, conclusion: Pending<Conclusion>): void
  /** Every command before this backup has taken effect here, and no write after it has. */
  onCut(command: Command): void
  /** Sends this partition's part straight to the client. */
  preview(command: Command, part: Pending<Answer>): void
}

/** Copied, since the state may keep a value for long, and these bytes are a view of a whole batch. */
const writesIn = (encoded: Uint8Array): Writes =>
  encoded.length === 0 ? NONE : decodeEntries(Buffer.from(encoded))

export class Settler {
  private readonly slots = new Map<number, Unsettled>()
  private readonly index = new ConflictIndex<Unsettled>()
  private readonly queue = new UnsettledQueue()
  private readonly admission: Admission
  /** The read-only commands that entered here, oldest first. */
  private readonly reads = new Set<Unsettled>()
  private readonly depth: number
  private readonly parent: string | undefined
  private lastOrder = 0
  /** Those being cut. An abandoned one no longer is, though it may stay open for long. */
  private readonly backups = new Set<Unsettled>()

  constructor(private readonly host: SettlerHost) {
    this.admission = new Admission(host.maxUnsettled)
    this.depth = host.tree.depthOf(host.group)
    this.parent = host.tree.parentOf(host.group)
  }

  get size(): number {
    return this.slots.size
  }

  /** The log time at which the next read is abandoned. */
  get deadline(): number | undefined {
    const oldest = this.reads.values().next().value
    return oldest && oldest.command.now + this.host.readTimeoutMs
  }

  get holdsBackup(): boolean {
    return this.backups.size > 0
  }

  isUnsettled(id: number): boolean {
    return this.slots.has(id)
  }

  /** Whether a command with these claims would depend on nothing. */
  isClear(claims: readonly Claim[]): boolean {
    return this.index.size === 0 || this.index.conflicts(claims).length === 0
  }

  /** Takes a command at its entry group, unless there is no room for it. */
  enter(command: Command): boolean {
    const { executor } = this.host
    const isLocal = command.destinations.length === 1 && command.destinations[0] === this.host.group
    if (isLocal && command.name !== BACKUP && this.isClear(command.claims)) {
      this.host.onOrdered(command)
      this.host.answer(command, executor.answerAlone(command))
      return true
    }
    if (!this.admission.hasRoom(command)) return false
    this.order(command)
    return true
  }

  /** Takes an item that a neighbouring group has certified. */
  receive(from: string, item: SettlingItem): void {
    if (item.kind === 'relay') return this.order(item.command)
    const slot = this.slots.get(item.id)
    assert(slot, 'a neighbour speaks only of commands that are open here')
    if (item.kind === 'settle') this.settle(slot, ready(writesIn(item.writes)))
    else if (item.kind === 'abandon') this.abandon(slot)
    else {
      for (const id of slot.abandoned ? [] : item.on) {
        const earlier = this.slots.get(id)
        if (earlier && !earlier.abandoned) this.link(slot, earlier)
      }
      if (item.kind === 'depends') return
      slot.reports[slot.children.indexOf(from)] = item.share
      slot.reportsDue--
      this.queue.add(slot)
    }
    this.advanceAll()
  }

  /** Gives up on old reads, so that one that waits for a dead partition cannot stall every write. */
  expire(now: number): void {
    for (const slot of this.reads) {
      if (now < slot.command.now + this.host.readTimeoutMs) return
      const message = `${slot.command.name} was given up: a partition that it needs did not answer in time`
      this.host.answer(slot.command, ready({ answer: refusal('partition-unavailable', message) }))
      this.abandon(slot)
      this.advanceAll()
    }
  }

  /** Call only with the pipeline drained. */
  records(): UnsettledRecord[] {
    const records = [...this.slots.values()].map((slot) => slot.toRecord())
    // The count goes on from where a replica restored from these records would take it up.
    this.lastOrder = records.at(-1)?.order ?? 0
    return records
  }

  restore(records: readonly UnsettledRecord[]): void {
    for (const record of records.toSorted((a, b) => a.order - b.order)) {
      const slot = this.open(record.command, (this.lastOrder = record.order))
      const { reported, previewed, abandoned } = record
      Object.assign(slot, { own: record.own && ready(record.own), reported, previewed, abandoned })
      for (const [place, share] of record.reports.entries()) slot.reports[place] = share
      slot.reportsDue = record.reports.filter((share) => !share).length
      if (abandoned) for (const set of [this.reads, this.backups]) set.delete(slot)
      else if (slot.claims) slot.indexed = this.index.insert(slot, slot.claims)
      for (const id of record.after) this.link(slot, this.slots.get(id)!)
      for (const id of record.blockers) slot.blockers.add(this.slots.get(id)!)
      slot.resolved = slot.hasRun && slot.reportsDue === 0 && slot.unresolved === 0
    }
  }

  private open(command: Command, order: number): Unsettled {
    const { tree, group, executor } = this.host
    // The arguments are a view of a whole batch, which a slot that waits for long must not keep alive.
    command.args = Buffer.from(command.args)
    const enteredHere = entryDepthOf(command.id) === this.depth
    const children = tree.childrenToward(group, command.destinations)
    const slot = new Unsettled(command, order, enteredHere, executor.claimsHere(command), children)
    this.slots.set(command.id, slot)
    if (command.name === BACKUP) this.backups.add(slot)
    if (!enteredHere) return slot
    this.admission.add(command, 1)
    // Nobody would hear that such a follow-up had been given up, and its calls would be lost.
    const mustRun = command.callsOut && command.issued !== undefined && command.issued.replyTo === undefined
    if (children.length > 0 && !mustRun && !command.claims.some((claim) => claim.write)) this.reads.add(slot)
    return slot
  }

  private close(slot: Unsettled): void {
    this.slots.delete(slot.command.id)
    if (slot.enteredHere) this.admission.add(slot.command, -1)
  }

  private order(command: Command): void {
    this.host.onOrdered(command)
    const slot = this.open(command, ++this.lastOrder)
    for (const child of slot.children) this.host.send(child, ready({ kind: 'relay', command }))
    if (command.name === BACKUP && !slot.claims) this.host.onCut(command)
    for (const earlier of slot.claims ? this.index.conflicts(slot.claims) : NONE) {
      this.link(slot, earlier)
      if (!earlier.hasRun || earlier.holdsKeys) slot.blockers.add(earlier)
    }
    slot.indexed = slot.claims && this.index.insert(slot, slot.claims)
    this.queue.add(slot)
    this.advanceAll()
  }

  private link(slot: Unsettled, earlier: Unsettled): void {
    if (slot.after.has(earlier)) return
    slot.after.add(earlier)
    earlier.dependents.add(slot)
    if (earlier.enteredHere && !earlier.resolved) slot.unresolved++
  }

  private advanceAll(): void {
    for (let slot = this.queue.take(); slot; slot = this.queue.take()) this.advance(slot)
  }

  private advance(slot: Unsettled): void {
    if (slot.abandoned) return this.retire(slot)
    if (!slot.hasRun) {
      if (slot.blockers.size > 0) return
      slot.own = this.host.executor.runShare(slot.command, slot.claims!)
      if (slot.command.name === BACKUP) this.host.onCut(slot.command)
      if (!slot.holdsKeys && slot.dependents.size > 0) {
        for (const later of slot.dependents) if (later.blockers.delete(slot)) this.queue.add(later)
      }
    }
    if (slot.after.size === 0) this.preview(slot)
    if (slot.reportsDue > 0 || slot.unresolved > 0) return
    if (!slot.enteredHere) return this.report(slot)
    if (slot.after.size === 0) return this.conclude(slot)
    if (slot.resolved) return
    slot.resolved = true
    for (const later of slot.dependents) if (--later.unresolved === 0) this.queue.add(later)
  }

  private preview(slot: Unsettled): void {
    const { command, own } = slot
    if (slot.previewed || !own || command.destinations.length === 1) return
    slot.previewed = true
    const part = this.host.executor.partOf(command, own)
    if (part) this.host.preview(command, part)
  }

  private report(slot: Unsettled): void {
    if (slot.reported) return
    slot.reported = true
    const { id } = slot.command
    const inherited = this.inheritedBy(slot)
    while (inherited.length > MAX_DEPENDENCIES) {
      this.host.send(this.parent!, ready({ kind: 'depends', id, on: inherited.splice(0, MAX_DEPENDENCIES) }))
    }
    const { abandoned, command } = slot
    const share = (): Share => (abandoned ? NO_SHARE : this.host.executor.combine(command, slot.shares))
    this.host.send(
      this.parent!,
      lazily(slot.own?.job, () => ({ kind: 'report', id, on: inherited, share: share() })),
    )
  }

  /** The unsettled commands from the parent that a slot depends on, directly or through local ones. */
  private inheritedBy(slot: Unsettled): number[] {
    if (slot.after.size === 0) return []
    const reached = new Set(slot.after)
    const inherited: number[] = []
    for (const earlier of reached) {
      if (!earlier.enteredHere) inherited.push(earlier.command.id)
      else for (const next of earlier.after) reached.add(next)
    }
    return inherited.sort((a, b) => a - b)
  }

  private conclude(slot: Unsettled): void {
    const { executor } = this.host
    const { answer, writes } = executor.conclude(slot)
    this.host.answer(slot.command, answer)
    this.settle(slot, writes)
  }

  private settle(slot: Unsettled, writes: Pending<Writes>): void {
    const { command, claims, holdsKeys } = slot
    const { executor } = this.host
    this.preview(slot)
    if (holdsKeys && claims) executor.write(command, claims, writes)
    for (const child of slot.children) {
      const below = (): Uint8Array =>
        holdsKeys ? executor.writesFor(command, child, writes.get()) : NO_BYTES
      this.host.send(
        child,
        lazily(writes.job, () => ({ kind: 'settle', id: command.id, writes: below() })),
      )
    }
    this.detach(slot)
    this.close(slot)
  }

  private abandon(slot: Unsettled): void {
    for (const child of slot.children) this.host.send(child, ready({ kind: 'abandon', id: slot.command.id }))
    this.detach(slot)
    slot.abandoned = true
    this.queue.add(slot)
  }

  /** An abandoned command is still reported, so that the entry group knows when its room is free. */
  private retire(slot: Unsettled): void {
    if (slot.reportsDue > 0) return
    if (!slot.enteredHere) this.report(slot)
    this.close(slot)
  }

  /** Takes a slot out of the order of conflicts, and wakes what waited for it. */
  private detach(slot: Unsettled): void {
    if (slot.indexed) this.index.remove(slot.indexed)
    slot.indexed = undefined
    if (this.reads.size > 0) this.reads.delete(slot)
    if (this.backups.size > 0) this.backups.delete(slot)
    if (slot.after.size + slot.dependents.size === 0) return
    for (const earlier of slot.after) earlier.dependents.delete(slot)
    for (const later of slot.dependents) {
      later.after.delete(slot)
      later.blockers.delete(slot)
      if (slot.enteredHere && !slot.resolved) later.unresolved--
      this.queue.add(later)
    }
    for (const links of [slot.after, slot.blockers, slot.dependents]) links.clear()
  }
}

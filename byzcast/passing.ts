/**
 * Lets atomic commands on one key follow each other without a round trip between them: rule 10 of `index.ts`.
 *
 * An entry group numbers the settlements whose writes it keeps, and they reach each partition in that order. So one
 * number says which of them a share lacks, however many commands it passed and whatever those wrote.
 */
import { type Infer, list, struct, uint } from '../codec/index.js'
import { ConflictIndex, entryBytes, type Indexed, isOpenEnded } from '../partitions/index.js'
import type { Writes } from './entries.js'
import type { Executor } from './executor.js'
import { entryDepthOf } from './items.js'
import { keptWriteCodec, KeptWrites } from './kept-writes.js'
import { type Lacked, PASSING_BYTES } from './kinds/index.js'
import { MAX_LEVELS } from './limits.js'
import type { Pending } from './pending.js'
import type { Unsettled } from './unsettled.js'

const MIB = 1024 * 1024
/** Kept writes are looked through once they have doubled and grown by `between`. A checkpoint holds at most `saved`. */
const KEPT_BYTES = { between: MIB, saved: 32 * MIB } as const

export const passingCodec = struct({
  serial: uint,
  applied: list(uint, MAX_LEVELS),
  kept: list(keptWriteCodec, Number.MAX_SAFE_INTEGER),
})
export type PassingRecord = Infer<typeof passingCodec>

/** Whether a destination may collect the share of `later` while `earlier`, which has run there, holds its keys. */
export const mayPass = (later: Unsettled, earlier: Unsettled): boolean =>
  later.kind.passes &&
  earlier.kind.passes &&
  !later.enteredHere &&
  entryDepthOf(later.command.id) === entryDepthOf(earlier.command.id)

export class Passing {
  /** As an entry group: the last settlement whose writes it has kept. */
  private serial = 0
  private kept = new KeptWrites()
  private keptBytesAtPruning = 0
  /** The commands in force that entered here and may pass, oldest first, and by their claims in all partitions. */
  private readonly entered = new Map<Unsettled, Indexed<Unsettled>>()
  private readonly index = new ConflictIndex<Unsettled>()
  /** As a destination: the last such settlement from each group above, by its depth. */
  private applied: number[] = []

  constructor(private readonly executor: Executor) {}

  onOpened(unsettled: Unsettled): void {
    const { command, enteredHere, kind } = unsettled
    if (!enteredHere || !kind.passes) return
    unsettled.keptBefore = this.serial
    this.entered.set(unsettled, this.index.insert(unsettled, unsettled.allConflicts, command.seed))
  }

  onEnded(unsettled: Unsettled): void {
    const indexed = unsettled.enteredHere && this.entered.get(unsettled)
    if (!indexed) return
    this.entered.delete(unsettled)
    this.index.remove(indexed)
  }

  /** This partition is about to collect the command's share. Says whether that is ahead of a holder, and notes it for the report. */
  onCollecting(unsettled: Unsettled): boolean {
    for (const earlier of unsettled.after) {
      if (!mayPass(unsettled, earlier)) continue
      const serial = this.applied[entryDepthOf(unsettled.command.id)] ?? 0
      unsettled.asOf = [...unsettled.asOf, { partition: this.executor.group, serial }]
      return true
    }
    return false
  }

  onApplied({ command }: Unsettled, serial: number): void {
    const depth = entryDepthOf(command.id)
    while (this.applied.length < depth) this.applied.push(0)
    this.applied[depth] = serial
  }

  /** Keeps the writes of a command that has just ended here, if another may have passed it. Gives their serial. */
  keep({ command, kind }: Unsettled, writes: Pending<Writes>): number | undefined {
    if (!kind.passes || this.index.size === 0) return undefined
    const claims = command.claims.filter((claim) => claim.write)
    if (this.index.search(claims, 0)) return undefined
    const serial = ++this.serial
    const { executor, kept } = this
    const add = (): void => {
      for (const [key, value] of writes.get())
        kept.add({ claimed: executor.claimedKeyOf(command, key), key, value, serial })
    }
    executor.step(claims, add, writes.job)
    return serial
  }

  /** The writes that a command's shares lack. Its claims order this among the steps of `keep`, whatever threads do. */
  lackedBy({ command, asOf }: Unsettled): Pending<Lacked> | undefined {
    if (asOf.length === 0) return undefined
    const { partitioner } = this.executor.layout
    return this.executor.step(command.claims, () => {
      const lacked = new Map<string, Uint8Array | undefined>()
      let room = PASSING_BYTES
      for (const claim of command.claims) {
        for (const { claimed, key, value, serial } of this.kept.under(claim)) {
          if (isOpenEnded(claim) && (room -= entryBytes(key, value)) < 0) return 'too-many'
          const owner = partitioner.ownerOfKey(claimed)
          if (asOf.some((share) => share.partition === owner && share.serial < serial)) lacked.set(key, value)
        }
      }
      return lacked
    })
  }

  /**
   * Whatever passed a writer that is given up may have depended on earlier commands through it alone, and its report
   * may be on its way. So it must be collected again.
   */
  onGivenUp(givenUp: readonly Unsettled[]): void {
    const writers = new ConflictIndex<Unsettled>()
    for (const each of givenUp) {
      const claims = each.kind.passes ? each.command.claims.filter((claim) => claim.write) : []
      if (claims.length > 0) writers.insert(each, claims, each.command.seed)
    }
    if (writers.size === 0) return
    for (const later of this.entered.keys())
      if (!writers.search(later.allConflicts, 0)) later.isSpoiled = true
  }

  /** Every job must be done. Replicas drain after the same batches, so they keep the same. */
  onDrained(): void {
    if (this.kept.bytes > 2 * this.keptBytesAtPruning + KEPT_BYTES.between) this.prune()
  }

  /** Every job must be done. Call it before the commands' own records are made, since it may spoil them. */
  toRecord(): PassingRecord | undefined {
    this.prune()
    if (this.kept.bytes > KEPT_BYTES.saved) {
      this.kept = new KeptWrites()
      this.keptBytesAtPruning = 0
      for (const unsettled of this.entered.keys()) unsettled.isSpoiled = true
    }
    const { serial, applied } = this
    return serial > 0 || applied.length > 0 ? { serial, applied, kept: this.kept.toRecord() } : undefined
  }

  restore({ serial, applied, kept }: PassingRecord): void {
    this.serial = serial
    this.applied = [...applied]
    for (const write of kept) this.kept.add(write)
    this.keptBytesAtPruning = this.kept.bytes
  }

  private prune(): void {
    const claimants = [...this.entered.keys()].map(({ allConflicts, keptBefore }) => ({
      claims: allConflicts,
      keptBefore,
    }))
    this.kept = this.kept.takeNeededBy(claimants)
    this.keptBytesAtPruning = this.kept.bytes
  }
}

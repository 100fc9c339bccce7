/**
 * The local commands that wait outside the order: rule 11 of `index.ts`.
 *
 * Each *lot* of them that is ordered costs the holders behind it a round trip, whatever its size. So those whose holders
 * have gone wait on until the lot before has ended, and then go together.
 */
import { append, NONE } from '../base/index.js'
import { type Infer, list, optional, struct, uint } from '../codec/index.js'
import { type Command, commandCodec } from './items.js'
import type { Unsettled } from './unsettled.js'

/** A lot may be stuck behind a partition that is down, so the next waits only this long after the last sign of work on it. */
const LOT_MS = 1000

export const parkingCodec = struct({
  /** Without a holder, a command waits only for the last lot. */
  parked: list(struct({ command: commandCodec, holder: optional(uint) }), Number.MAX_SAFE_INTEGER),
  /** The places in the order of what is left of that, and when it or a command before it last moved on. */
  lot: list(uint, Number.MAX_SAFE_INTEGER),
  lotAt: uint,
})
export type ParkingRecord = Infer<typeof parkingCodec>

const byId = (a: Command, b: Command): number => a.id - b.id

export class Parking {
  size = 0
  private readonly byHolder = new Map<number, Command[]>()
  private free: Command[] = []
  private lot = new Set<number>()
  private lotAt = 0

  /** When the next lot is due. */
  get deadline(): number | undefined {
    if (this.free.length === 0) return undefined
    return this.lot.size > 0 ? this.lotAt + LOT_MS : 0
  }

  park(command: Command, holder: number | undefined): void {
    if (holder === undefined) this.free.push(command)
    else append(this.byHolder, holder, command)
    this.size++
  }

  /** A command of the lot that was last taken has had to wait in the order. */
  onOrdered(order: number): void {
    this.lot.add(order)
  }

  /** The command is settled or abandoned. Only so many come before a lot, so this cannot keep the next for ever. */
  onEnded({ command, order }: Unsettled, now: number): void {
    if (this.lot.size > 0 && (this.lot.delete(order) || order < this.lot.values().next().value!))
      this.lotAt = now
    if (this.byHolder.size > 0) this.freeBehind(command.id)
  }

  /** Oldest first, and none before it is due. The clock may have been set back. */
  takeLot(now: number): readonly Command[] {
    const mustWait = this.lot.size > 0 && Math.abs(now - this.lotAt) < LOT_MS
    return mustWait ? NONE : this.takeFree(now)
  }

  takeAll(now: number): readonly Command[] {
    for (const holder of this.byHolder.keys()) this.freeBehind(holder)
    return this.takeFree(now)
  }

  toRecord(): ParkingRecord | undefined {
    if (this.size + this.lot.size === 0) return undefined
    const parked = [...this.byHolder, [undefined, this.free] as const]
      .flatMap(([holder, commands]) => commands.map((command) => ({ command, holder })))
      .sort((a, b) => byId(a.command, b.command))
    return { parked, lot: [...this.lot], lotAt: this.lot.size > 0 ? this.lotAt : 0 }
  }

  restore({ parked, lot, lotAt }: ParkingRecord): void {
    for (const { command, holder } of parked) this.park(command, holder)
    this.lot = new Set(lot)
    this.lotAt = lotAt
  }

  private freeBehind(holder: number): void {
    for (const command of this.byHolder.get(holder) ?? NONE) this.free.push(command)
    this.byHolder.delete(holder)
  }

  private takeFree(now: number): readonly Command[] {
    if (this.free.length === 0) return NONE
    const commands = this.free.splice(0).sort(byId)
    this.size -= commands.length
    this.lot.clear()
    this.lotAt = now
    return commands
  }
}

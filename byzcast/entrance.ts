/** How a command gets into the order at its entry group: at once, after being parked, or not at all. */
import { Admission } from './admission.js'
import type { Dependencies } from './dependencies.js'
import { type Command, detached } from './items.js'
import { kindOf } from './kinds/index.js'
import { Parking, type ParkingRecord } from './parking.js'
import type { SettlerHost } from './settler-host.js'
import { conflictsOf } from './unsettled.js'

export class Entrance {
  readonly admission = new Admission()
  readonly parking = new Parking()

  constructor(
    private readonly host: SettlerHost,
    private readonly dependencies: Dependencies,
    /** Gives the command's place in the order, unless it has ended already. */
    private readonly order: (command: Command) => number | undefined,
  ) {}

  enter(command: Command, mustEnter: boolean): boolean {
    if (this.runIfClear(command)) return true
    const { maxUnsettled } = this.host.tuning()
    if (!mustEnter && !this.admission.hasRoom(command, maxUnsettled, this.host.rules().rationsCalls))
      return false
    const holder = mustEnter ? undefined : this.holderFor(command)
    if (holder === undefined) this.order(command)
    else {
      this.parking.park(detached(command), holder)
      this.admission.add(command, 1)
    }
    return true
  }

  unpark(): void {
    this.orderParked(this.parking.takeLot(this.host.now()))
  }

  unparkAll(): void {
    this.orderParked(this.parking.takeAll(this.host.now()))
  }

  restore(record: ParkingRecord): void {
    this.parking.restore(record)
    for (const { command } of record.parked) this.admission.add(command, 1)
  }

  /** They have their room already. */
  private orderParked(lot: readonly Command[]): void {
    for (const parked of lot) {
      this.admission.add(parked, -1)
      const command = { ...parked, now: this.host.now() }
      const order = this.runIfClear(command) ? undefined : this.order(command)
      if (order !== undefined) this.parking.onOrdered(order)
    }
  }

  private runIfClear(command: Command): boolean {
    const { executor, group } = this.host
    const { runAtOnce } = kindOf(command)
    if (!runAtOnce || command.destinations[0] !== group) return false
    if (!this.dependencies.isClear(conflictsOf(command, command.claims))) return false
    this.host.onOrdered(command)
    this.host.answer(command, runAtOnce(executor, command))
    return true
  }

  /** A holder that entered here frees its keys as it concludes, so a command that follows it delays no later one. */
  private holderFor(command: Command): number | undefined {
    if (!kindOf(command).runAtOnce || !this.host.rules().pipelinesHotKeys) return undefined
    const latest = this.dependencies.latestFor(command.claims)
    return latest.findLast(({ kind, enteredHere }) => kind.passes && !enteredHere)?.command.id
  }
}

/** How a command gets into the order at its entry group: at once, after being parked, or not at all. */
import { Admission } from './admission.js'
import type { Dependencies } from './dependencies.js'
import { type Command, detached } from './items.js'
import { kindOf } from './kinds/index.js'
import { Parking } from './parking.js'
import type { SettlerHost } from './settler-host.js'
import { conflictsOf } from './unsettled.js'

export class Entrance {
  readonly admission = new Admission()
  readonly parking = new Parking()

  constructor(
    private readonly host: SettlerHost,
    private readonly dependencies: Dependencies,
    private readonly order: (command: Command) => void,
  ) {}

  enter(command: Command, mustEnter: boolean): boolean {
    if (this.runIfClear(command)) return true
    const { maxUnsettled } = this.host.tuning()
    if (!mustEnter && !this.admission.hasRoom(command, maxUnsettled, this.host.rules().rationsCalls))
      return false
    const holder = mustEnter ? undefined : this.holderFor(command)
    if (holder === undefined) this.order(command)
    else this.park(command, holder)
    return true
  }

  park(command: Command, holder: number): void {
    this.parking.park(detached(command), holder)
    this.admission.add(command, 1)
  }

  /** Orders the parked commands whose holders have gone. They have their room already. */
  unpark(): void {
    for (const parked of this.parking.takeFreed()) {
      this.admission.add(parked, -1)
      const command = { ...parked, now: this.host.now() }
      if (!this.runIfClear(command)) this.order(command)
    }
  }

  unparkAll(): void {
    this.parking.freeAll()
    this.unpark()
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

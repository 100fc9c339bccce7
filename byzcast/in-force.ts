import type { Trial } from './settler-host.js'
import type { Unsettled } from './unsettled.js'

/** The barriers and the trial that are in force. One that is abandoned is not, though it may wait long for its reports. */
export class InForce {
  openTrial: Unsettled | undefined
  private readonly barriers = new Set<Unsettled>()

  get hasBarrier(): boolean {
    return this.barriers.size > 0
  }

  get trial(): Trial | undefined {
    if (!this.openTrial) return undefined
    const { command, enteredHere, hasRun, isBlocked } = this.openTrial
    return { command, enteredHere, awaitsShare: !hasRun && !isBlocked }
  }

  add(unsettled: Unsettled): void {
    if (unsettled.kind.isBarrier) this.barriers.add(unsettled)
    if (unsettled.kind.isTrial) this.openTrial = unsettled
  }

  delete(unsettled: Unsettled): void {
    if (this.barriers.size > 0) this.barriers.delete(unsettled)
    if (this.openTrial === unsettled) this.openTrial = undefined
  }
}

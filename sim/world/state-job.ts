import { type Store, TICK_MS } from '../../base/index.js'
import { StateStore } from '../../state/index.js'
import type { Timeline } from './timeline.js'

/** A state store outside any replica, on simulated time, as a backup and a restore use one. */
export class StateJob {
  readonly state: StateStore
  private isClosed = false

  constructor(
    private readonly timeline: Timeline,
    disk: Store,
    /** `giveUp` is called if a transfer gains nothing for more than this many ticks. */
    stall?: { readonly ticks: number; giveUp(): void },
  ) {
    const onDamage = (error: Error): never => {
      throw error
    }
    const state = (this.state = new StateStore({ disk, defer: this.defer, firstLane: 0, onDamage }))
    let stalledTicks = 0
    const tick = (): void => {
      if (this.isClosed) return
      timeline.after(TICK_MS, tick)
      state.tick()
      stalledTicks = state.stalled ? stalledTicks + 1 : 0
      if (stall && stalledTicks > stall.ticks) stall.giveUp()
    }
    timeline.after(TICK_MS, tick)
  }

  readonly defer = (action: () => void): void => this.timeline.after(0.01, () => this.isClosed || action())

  close(): void {
    this.isClosed = true
    this.state.close()
  }
}

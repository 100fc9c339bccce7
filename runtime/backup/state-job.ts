import { ByzgroveError, type Store } from '../../base/index.js'
import { StateStore } from '../../state/index.js'
import { startClock } from '../clock.js'

export interface StateJob {
  readonly state: StateStore
  readonly defer: (action: () => void) => void
  /** Waits for a callback. It fails if deferred work throws, the store meets damage, or a transfer gains nothing for a while. */
  readonly until: <T = void>(start: (done: (value: T) => void) => void) => Promise<T>
}

/** Runs `work` on a state store outside any replica. */
export async function withState<T>(
  disk: Store,
  stall: { ticks: number; error: ByzgroveError },
  work: (job: StateJob) => Promise<T>,
): Promise<T> {
  let fail!: (error: Error) => void
  const failed = new Promise<never>((_resolve, reject) => (fail = reject))
  failed.catch(() => {})
  let stalledTicks = 0
  const tick = (): void => {
    state.tick()
    stalledTicks = state.stalled ? stalledTicks + 1 : 0
    if (stalledTicks > stall.ticks) fail(stall.error)
  }
  const clock = startClock({ tick, flush: () => {} })
  const defer = (action: () => void): void =>
    clock.defer(() => {
      try {
        action()
      } catch (error) {
        fail(error as Error)
      }
    })
  const state = new StateStore({
    disk,
    defer,
    firstLane: 0,
    onDamage: ({ message }) => fail(new ByzgroveError('data-damaged', message)),
  })
  try {
    return await work({
      state,
      defer,
      until: (start) => Promise.race([new Promise<never>((done) => start(done as never)), failed]),
    })
  } finally {
    clock.stop()
    state.close()
  }
}

import { type FineClock, TICK_MS } from '../base/index.js'

/** Once deferred actions have run this long, the rest wait for input and the disk to be heard. */
const TURN_MS = 4

export interface RunningClock extends FineClock {
  stop(): void
}

export interface ClockHooks {
  tick(): void
  /** Runs after each turn of deferred actions, so that all they sent leaves in one write per link. */
  flush(): void
}

/** Real time. After a stall it ticks once and not in a burst, so a frozen process blames no peer. */
export function startClock(hooks: ClockHooks): RunningClock {
  let actions: (() => void)[] = []
  let stopped = false
  const timer = setInterval(() => defer(() => hooks.tick()), TICK_MS)

  function defer(action: () => void): void {
    if (actions.push(action) === 1) setImmediate(runActions)
  }

  function runActions(): void {
    const due = actions
    actions = []
    if (stopped) return
    const endMs = performance.now() + TURN_MS
    let done = 0
    do due[done++]!()
    while (done < due.length && performance.now() < endMs)
    if (done < due.length) {
      if (actions.length === 0) setImmediate(runActions)
      actions = due.slice(done).concat(actions)
    }
    hooks.flush()
  }

  return {
    now: () => Date.now(),
    defer,
    after(delayMs, action) {
      const timeout = setTimeout(defer, delayMs, action)
      return () => clearTimeout(timeout)
    },
    stop() {
      stopped = true
      clearInterval(timer)
    },
  }
}

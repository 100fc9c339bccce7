import { type Clock, TICK_MS } from '../ports/index.js'

export interface RunningClock extends Clock {
  stop(): void
}

export interface ClockHooks {
  tick(): void
  /** Runs after each round of deferred tasks, so that all they sent leaves in one write per link. */
  flush(): void
}

/** Real time. After a stall it ticks once and not in a burst, so a frozen process blames no peer. */
export function startClock(hooks: ClockHooks): RunningClock {
  let tasks: (() => void)[] = []
  let stopped = false
  const timer = setInterval(() => defer(() => hooks.tick()), TICK_MS)

  function defer(task: () => void): void {
    if (tasks.push(task) === 1) setImmediate(runTasks)
  }

  function runTasks(): void {
    const due = tasks
    tasks = []
    if (stopped) return
    for (const task of due) task()
    hooks.flush()
  }

  return {
    now: () => Date.now(),
    defer,
    stop() {
      stopped = true
      clearInterval(timer)
    },
  }
}

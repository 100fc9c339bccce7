/** Commands that run at a set time. */
import { currentBody, currentPlanner } from '../execution/running.js'
import type { Key } from '../routing/keys.js'
import type { CommandReference } from './outside.js'

/** Settings of {@link schedule}. */
export interface TimerOptions {
  /** Runs the command again each time this long has passed, until the timer is cancelled. */
  readonly everyMs?: number | undefined
}

/**
 * Has `command` run once at `atMs`, as this command's caller, in place of any timer that has the same `id`. Use it in a
 * `@command` that is marked `callsOut`, and that writes the key `id`.
 */
export function schedule<Args extends unknown[]>(
  id: Key,
  atMs: number | Date,
  command: CommandReference<Args, unknown>,
  args: NoInfer<Args>,
  { everyMs }: TimerOptions = {},
): void {
  const timer = currentPlanner('schedule').timerOf({ target: command, args }, atMs, everyMs)
  currentBody('schedule').schedule(id, timer)
}

/** Removes a timer, whose command then never runs again. Returns whether one was waiting. */
export function cancel(id: Key): boolean {
  currentPlanner('cancel')
  return currentBody('cancel').cancel(id)
}

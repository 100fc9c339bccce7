/** What a supervisor needs from the process around it. */
import type { Run } from '../../partitions/index.js'

/** One small file that is written very often. A write outlives the process, but unless it is durable, not the host. */
export interface RunFile {
  /** What an earlier process left. `isLatest` is false if the host may have lost power since. */
  readonly found: { readonly bytes: Uint8Array; readonly isLatest: boolean } | undefined
  write(bytes: Uint8Array, durably: boolean): void
}

/** Ends the process if one run keeps the main thread for too long, since nothing else can stop it there. */
export interface Watchdog {
  enter(run: Run, limitMs: number): void
  leave(): void
}

export interface Safeguards {
  readonly file: RunFile
  readonly watchdog: Watchdog
}

/** For a process that keeps nothing from one life to the next. */
export const NO_SAFEGUARDS: Safeguards = {
  file: { found: undefined, write() {} },
  watchdog: { enter() {}, leave() {} },
}

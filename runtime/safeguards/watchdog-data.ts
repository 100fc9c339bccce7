/** What the main thread shares with its watchdog. Only the main thread writes it. */
export interface WatchdogData {
  /** See {@link SLOTS}. */
  readonly numbers: Float64Array
  /** The running command's name, in UTF-8. */
  readonly name: Uint8Array
  /** What each line of the process's log starts with. */
  readonly logFields: Record<string, unknown>
}

/** `run` counts the runs so far, and `limitMs` is 0 between two of them. */
export const SLOTS = { run: 0, limitMs: 1, position: 2, nameBytes: 3 } as const

/** Node has no use for it, and it ends a process without a core dump. */
export const WATCHDOG_SIGNAL = 'SIGALRM'

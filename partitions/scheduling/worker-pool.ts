/** What the scheduler needs from the world in order to use threads. */

export interface WorkerListener {
  onMessage(message: Uint8Array): void
  /** The worker ended without being stopped. Nothing more comes from it. */
  onDeath(cause: { readonly outOfMemory: boolean; readonly reason: string }): void
}

export interface WorkerHandle {
  /** Messages arrive in the order sent. */
  send(message: Uint8Array): void
  /** Ends the worker. Its listener hears nothing more. */
  stop(): void
}

/** Each scheduler starts and stops its own workers, so one pool can serve one scheduler after another. */
export interface WorkerPool {
  /** The most workers to run. With 0, one is started only for a body that proved too deep or too long inline. */
  readonly count: number
  /** Workers that can end in any way without ending this process, and whose limits are the same on every host. */
  readonly isolated?: WorkerPool
  /** How much of the state one worker may keep for scans. */
  readonly mirrorBytes: number
  /** The most entries that a worker is sent at a time. */
  readonly pageEntries: number
  /** Starts a worker that runs a `WorkerCore`. The listener is first called in a later turn. */
  start(listener: WorkerListener): WorkerHandle
  /** A steady clock with fractions of a millisecond. */
  nowMs(): number
  /** Runs `action` in a later turn. A delay above 0 must not keep the process alive. */
  later(action: () => void, delayMs: number): void
  /** Replaces measured costs, so that a simulation can try every placement. */
  guessCostMs?(): number | undefined
}

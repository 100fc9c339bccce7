/** What work costs a simulated machine. */
export interface Costs {
  /** Time on the main thread: for a signature, and for each message and byte that comes or goes. */
  readonly signMs: number
  readonly verifyMs: number
  readonly messageMs: number
  readonly byteMs: number
  /** What one turn of the event loop reads from one sender, but it always takes a first message. */
  readonly readBytes: number
  /** In each direction, for all of the machine's links together. */
  readonly networkBytesPerMs: number
  readonly diskBytesPerMs: number
}

export const FREE: Costs = {
  signMs: 0,
  verifyMs: 0,
  messageMs: 0,
  byteMs: 0,
  readBytes: Infinity,
  networkBytesPerMs: Infinity,
  diskBytesPerMs: Infinity,
}

/** A server with a gigabit link, or one that is `slowness` times as slow in every way. */
export const serverCosts = (slowness = 1): Costs => ({
  signMs: 0.02 * slowness,
  verifyMs: 0.05 * slowness,
  messageMs: 0.005 * slowness,
  byteMs: 2e-6 * slowness,
  readBytes: 64 * 1024,
  networkBytesPerMs: 125_000 / slowness,
  diskBytesPerMs: 200_000 / slowness,
})

/** The same with sockets that buffer much, so that a sender can get further ahead of the work that it causes. */
export const withDeepSockets = (costs: Costs): Costs => ({ ...costs, readBytes: 2 * 1024 * 1024 })

import { NO_BYTES } from '../../codec/index.js'
import { NOTHING } from '../answering.js'
import { ready } from '../pending.js'
import { type Kind, NO_WRITES } from './kind.js'

/** The name that marks a barrier, on the wire and on disk. It is that of the call which makes one. */
export const BARRIER = '@backup'

/**
 * Has no body, and reads every key. When its turn comes in a partition, every write ordered before it has
 * taken effect there, and no later one has. It travels as `carrier` does, so across partitions it keeps
 * writers out until all have reached it.
 */
export const barrier = (carrier: Kind): Kind => ({
  ...carrier,
  passes: false,
  isBarrier: true,
  runAtOnce: undefined,

  runShare: () => ready({ value: NO_BYTES, failures: [] }),

  conclude: (executor, { command }) => ({
    conclusion: ready(carrier.ending.fromOutcome(executor.answering(command), NOTHING)),
    writes: NO_WRITES,
  }),
})

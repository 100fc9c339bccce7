import { NO_BYTES } from '../../codec/index.js'
import { NO_SHARE, success } from '../../response-models/index.js'
import { lazily, ready } from '../pending.js'
import { type Kind, NO_WRITES } from './kind.js'

/** The name that marks a snapshot, on the wire and on disk. It is that of the call which takes one. */
export const SNAPSHOT = '@snapshot'

/**
 * Has no body, and reads every key, as a multicast would. When its turn comes in a partition, that begins to keep the old
 * values of the rows that change. So it holds nothing, and yet those rows are what one read of everything would have seen.
 */
export const snapshot = (carrier: Kind): Kind => ({
  ...carrier,
  runAtOnce: undefined,
  runShare: (executor, { id }) =>
    lazily(executor.takeSnapshot(id), () => ({ value: NO_BYTES, failures: [] })),
  partOf: () => undefined,
  combine: () => NO_SHARE,
  conclude: (_executor, { command }) => ({
    conclusion: ready({ answer: success(command.id) }),
    writes: NO_WRITES,
  }),
})

import { answerOf } from '../../response-models/index.js'
import { lazily } from '../pending.js'
import type { Ending } from './endings.js'
import { type Kind, NO_WRITES } from './kind.js'

/** The body runs at each destination, on that partition's keys. It writes at once, and holds nothing. */
export const multicast = (ending: Ending): Kind => ({
  ending,
  spansPartitions: true,
  holdsKeys: false,
  passes: false,
  isBarrier: false,
  isTrial: false,
  runAtOnce: undefined,

  claimsHere: ({ layout, group }, { claims }) => layout.partitioner.clip('multicast', claims, group),

  runShare(executor, command, claims) {
    const job = executor.run(command, claims)
    return lazily(job, () => ending.shareOf(executor.answering(command), job.value))
  },

  partOf(executor, command, own) {
    if (!command.origin || !executor.modelOf(command).direct) return undefined
    return lazily(own.job, () => answerOf(own.get()))
  },

  combine: (executor, command, shares) => executor.answering(command).combine(shares),

  conclude: (executor, complete) => ({
    conclusion: lazily(complete.own?.job, () =>
      ending.fromShares(executor.answering(complete.command), complete.shares),
    ),
    writes: NO_WRITES,
  }),
})

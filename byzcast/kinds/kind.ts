import { NONE } from '../../base/index.js'
import type { Claim, Job, Outcome } from '../../partitions/index.js'
import type { Answer, Share } from '../../response-models/index.js'
import type { Writes } from '../entries.js'
import type { Executor } from '../executor.js'
import type { Command, Fetch } from '../items.js'
import { type Pending, ready } from '../pending.js'
import type { Conclusion, Ending } from './endings.js'

/** A command at its entry group, once every destination has run its share. */
export interface Complete {
  readonly command: Command
  /** Absent if the entry group is not a destination. */
  readonly own: Pending<Share> | undefined
  readonly claims: readonly Claim[] | undefined
  readonly reports: readonly (Share | undefined)[]
  /** What the shares were last asked for, if this is not the first time. */
  readonly fetch: Fetch | undefined
  /** To be read only once `own` may be. */
  readonly shares: readonly Share[]
}

/** When a share is asked for. */
export interface Round {
  /** Absent the first time. */
  readonly fetch: Fetch | undefined
  /** Whether an earlier command still holds some of its keys. */
  readonly isAhead: boolean
}

/** By stored key, the rows that earlier commands have written or deleted since a share was collected. */
export type Lacked = ReadonlyMap<string, Uint8Array | undefined> | 'too-many'

/** What the entry group decides: how the command ended, and what its destinations have yet to write. */
export interface Settlement {
  readonly conclusion: Pending<Conclusion>
  readonly writes: Pending<Writes>
  /** Present if the run may turn out to lack rows. If it gives a fetch, that is made in place of the two above. */
  readonly lacking?: Pending<Fetch | undefined>
}

/** One run of a body, with the conclusion that it leads to. */
export type Running = Pending<Conclusion> & { readonly job: Job<Outcome> }

export const NO_WRITES: Pending<Writes> = ready(NONE)

/** All that differs between commands. The settler follows one protocol, and asks the kind at each step. */
export interface Kind {
  readonly ending: Ending
  readonly spansPartitions: boolean
  /** Whether later commands that conflict wait until it is settled, and not only until it has run. */
  readonly holdsKeys: boolean
  /** Whether it need not wait for a holder of which this is true too, if both have the same entry group. */
  readonly passes: boolean
  /** Whether each group is to be told of the moment when its turn comes. */
  readonly isBarrier: boolean
  /** Whether the host gives it its deadline, and a share in every group on its way. At most one is in force. */
  readonly isTrial: boolean
  /** Present if a command that depends on nothing may skip settling, and be answered from one run. */
  readonly runAtOnce: ((executor: Executor, command: Command) => Running) | undefined
  /** What it claims in this partition, which is one of its destinations. */
  claimsHere(executor: Executor, command: Command): readonly Claim[]
  /** What a destination does when the command's turn comes. Nothing, if the host gives the share. */
  runShare(
    executor: Executor,
    command: Command,
    claims: readonly Claim[],
    round: Round,
  ): Pending<Share> | undefined
  /** What a destination sends straight to the client, if anything. */
  partOf(executor: Executor, command: Command, own: Pending<Share>): Pending<Answer> | undefined
  /** The one share that a group reports for its whole subtree. */
  combine(executor: Executor, command: Command, shares: readonly Share[]): Share
  /** `lacked` is present if a share was collected ahead of a holder. */
  conclude(executor: Executor, complete: Complete, lacked?: Pending<Lacked>): Settlement
}

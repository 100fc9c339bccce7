import type { GroupDescription } from '../config/index.js'
import type { ReplicaStatus } from '../runtime/inspect.js'
import type { EvidenceReport, Stall } from '../wire/index.js'

export type Health = 'good' | 'degraded' | 'bad'

export interface ReplicaView extends ReplicaStatus {
  readonly health: Health
  /** One or two words, such as `primary` or `fetching state`. */
  readonly state: string
  /** How many batches it has yet to apply, of those that its group has. */
  readonly lag: number | undefined
}

export interface Rates {
  readonly commandsPerSecond: number | undefined
  /** The mean time from a batch's proposal until it is applied. Absent while idle. */
  readonly latencyMs: number | undefined
}

export interface GroupView extends Rates, Pick<GroupDescription, 'name' | 'parent' | 'f'> {
  readonly keys: string
  readonly health: Health
  /** Why it makes no progress, if replicas that answer say so. */
  readonly stall: Stall['reason'] | undefined
  readonly replicas: readonly ReplicaView[]
  /** Parcels that each neighbour has yet to acknowledge. */
  readonly backlog: ReadonlyMap<string, number>
}

export interface Point extends Rates {
  readonly timeMs: number
}

export interface Snapshot {
  readonly name: string
  readonly groups: readonly GroupView[]
  /** Oldest first: commands summed over the groups, and the latency of the slowest group. */
  readonly history: readonly Point[]
  /** Only proofs whose signatures have been verified. */
  readonly evidence: readonly EvidenceReport[]
}

export const HISTORY_MS = 120_000

/** What is wrong with a group whose health is bad, in a few words. */
export const troubleOf = ({ stall = 'no-quorum' }: GroupView): string => stall.replaceAll('-', ' ')

/** Proof that a replica signed two votes that contradict each other. */
export interface EvidenceReport {
  readonly group: string
  readonly epoch: number
  /** The id of the replica at fault, and its key. */
  readonly replica: string
  readonly key: string
  readonly view: number
  readonly position: number
  /** The two signed votes, in hexadecimal. */
  readonly proof: string
}

/** The backlog on one edge of the tree. */
export interface ChannelReport {
  readonly neighbour: string
  readonly sent: number
  readonly received: number
  readonly unacknowledged: number
}

/**
 * Tells the source code of one version of an application from an edited copy. Two are the same code if either
 * digest is equal, since the first changes with comments, and the second may with the compiler.
 */
export interface CodeDigests {
  readonly source: string
  readonly compiled: string
}

export const isSameCode = (a: CodeDigests, b: CodeDigests): boolean =>
  a.source === b.source || a.compiled === b.compiled

export const STALL_REASONS = [
  'stuck-body',
  'diverged',
  'no-quorum',
  'no-checkpoint-quorum',
  'window-full',
  'not-ordering',
] as const

/** Why a replica sees no way for its group to make progress. */
export interface Stall {
  readonly reason: (typeof STALL_REASONS)[number]
  readonly message: string
}

/** A run that a replica has failed to finish. */
export interface StuckReport {
  readonly position: number
  readonly id: number
  readonly command: string
  /** False if it may have finished the run, and answered, before a restart. */
  readonly isUnanswered: boolean
}

/** The first batch in which a peer's outcomes are not this replica's, by the peer's own word. */
export interface DifferenceReport {
  readonly replica: string
  readonly position: number
  /** Absent until the two have exchanged the batch's outcomes one by one. */
  readonly command?: string
  /** False if only results differ. */
  readonly inWrites: boolean
}

/** What one replica says of itself. */
export interface ReplicaReport {
  readonly group: string
  readonly epoch: number
  /** The protocol level in force, or 0 until it has learnt that, and the highest that its release speaks. */
  readonly protocol: number
  readonly highestProtocol: number
  /** The release of Byzgrove that it runs. */
  readonly release: string
  readonly phase: 'serving' | 'changing-view' | 'recovering' | 'fetching-state' | 'not-a-member'
  readonly view: number
  readonly primary: boolean
  /** Log positions: decided, run to the end, and covered by a stable checkpoint. */
  readonly decided: number
  readonly executed: number
  readonly stable: number
  /** The digest of the checkpoint at `stable`, in hexadecimal. Empty before the first. */
  readonly digest: string
  /** The application version in force, and those that this replica could run. */
  readonly version: number
  readonly versions: readonly number[]
  /** Those of them that have a row migration. */
  readonly sweepingVersions: readonly number[]
  /** The code of each of those, by version. */
  readonly code: Readonly<Record<string, CodeDigests>>
  /** Present while rows are left to migrate. */
  readonly sweep?: { readonly table: string; readonly rows: number; readonly halted: boolean }
  readonly stall?: Stall
  readonly stuck: readonly StuckReport[]
  readonly differences: readonly DifferenceReport[]
  /** Its latest checkpoint, with the summary in hexadecimal, while that is not stable and the group is stalled. */
  readonly unstable?: { readonly position: number; readonly summary: string }
  /** How far the `now` that bodies see is ahead of this replica's clock, if by more than clocks may differ. */
  readonly clockAheadMs: number
  /** The version of Node.js. */
  readonly node: string
  readonly accessSerial: number
  readonly sessions: number
  readonly unsettled: number
  /** Open effects, follow-ups and sagas. */
  readonly tasks: number
  readonly pooled: number
  readonly channels: readonly ChannelReport[]
  readonly evidence: readonly EvidenceReport[]
  /** How often each notable thing has happened since the process started. */
  readonly counters: Readonly<Record<string, number>>
  /** What the host adds, such as its process id. */
  readonly host: Readonly<Record<string, unknown>>
}

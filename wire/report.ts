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

/** What one replica says of itself. */
export interface ReplicaReport {
  readonly group: string
  readonly epoch: number
  readonly phase: 'serving' | 'changing-view' | 'recovering' | 'fetching-state' | 'not-a-member'
  readonly view: number
  readonly primary: boolean
  /** Log positions: decided, applied to the state, and covered by a stable checkpoint. */
  readonly decided: number
  readonly executed: number
  readonly stable: number
  /** The digest of the checkpoint at `stable`, in hexadecimal. Empty before the first. */
  readonly digest: string
  /** The application version in force, and those that this replica could run. */
  readonly version: number
  readonly versions: readonly number[]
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

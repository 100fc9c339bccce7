import type { PublicKey } from '../crypto/index.js'
import type { Limits } from './limits.js'

export interface ReplicaDescription {
  /** The group's name and the replica's place in it, such as `east-0`. */
  readonly id: string
  readonly key: PublicKey
  /** A multiaddr such as `/ip4/127.0.0.1/tcp/7100`. */
  readonly address: string
  readonly zone?: string
  /** The multiaddr to bind, where that is not `address`: behind NAT, or in a container. */
  readonly listen?: string
  /** Where metrics and health are served, as `host:port`. An IPv6 host is in brackets. */
  readonly metrics?: string
}

export interface GroupDescription {
  readonly name: string
  /** Absent for the root. */
  readonly parent?: string
  readonly auxiliary: boolean
  /** Under range partitioning, the lowest first element of a key that the group owns. */
  readonly from?: string | number
  readonly f: number
  /** How often the members have changed, and the log position of the last change. Absent means 0. */
  readonly epoch?: number
  readonly since?: number
  readonly replicas: readonly ReplicaDescription[]
}

export interface ClientDescription {
  readonly name: string
  readonly key: PublicKey
  readonly roles: readonly string[]
}

/** Listed among a client's roles, it stands for every role. */
export const EVERY_ROLE = '*'

/** Who may change a running cluster. */
export interface Administrators {
  /** How many of the keys must sign a change. */
  readonly threshold: number
  readonly keys: readonly PublicKey[]
}

/** Settings that shape replicated state or agreement, so every replica must hold the same ones. */
export interface Tuning {
  /** How long a backup lets a forwarded entry wait before it asks for a new primary. */
  readonly viewTimeoutMs: number
  /** How long a read-only command may wait for other partitions before it is abandoned. */
  readonly readTimeoutMs: number
  /** How long an unused client session lives, by the log's clock. */
  readonly sessionTimeoutMs: number
  /** A checkpoint is taken after this many batches at the latest. */
  readonly checkpointBatches: number
  /** A checkpoint is also taken once this many bytes have been ordered or written. */
  readonly checkpointBytes: number
  /** How many unsettled commands an entry group admits for one set of destinations. */
  readonly maxUnsettled: number
  /** How many steps one run of application code may take. Without it in force, there is no limit. */
  readonly maxSteps?: number
  /** The time zone that application code sees, by its IANA name. Without it in force, that is each host's own. */
  readonly timeZone?: string
  /** The default locale of application code, as a BCP 47 tag. Without it in force, that is each host's own. */
  readonly locale?: string
}

export const DEFAULT_TUNING: Tuning = {
  viewTimeoutMs: 1000,
  readTimeoutMs: 5000,
  sessionTimeoutMs: 30 * 60_000,
  checkpointBatches: 512,
  checkpointBytes: 16 * 1024 * 1024,
  maxUnsettled: 2048,
}

export { MAX_GROUPS, MAX_LEVELS } from '../byzcast/limits.js'

/** A checked cluster in which every replica has a key and an address. */
export interface Cluster {
  readonly name: string
  /** Tells this life of the cluster from any other with the same name and keys. */
  readonly incarnation: string
  readonly partitioning: 'hash' | 'range'
  /** The root first, and each group before its children, in the order of the file. */
  readonly groups: readonly GroupDescription[]
  readonly clients: 'anyone' | readonly ClientDescription[]
  readonly administrators?: Administrators
  /** How often clients and administrators have changed. Absent means 0. */
  readonly accessSerial?: number
  readonly tuning: Tuning
  /** Absent except in a simulation. */
  readonly limits?: Limits
}

/** The groups that hold keys, in the order of the cluster file. */
export function partitionsOf<Group extends { readonly auxiliary?: boolean }>(cluster: {
  readonly groups: readonly Group[]
}): Group[] {
  return cluster.groups.filter(({ auxiliary }) => !auxiliary)
}

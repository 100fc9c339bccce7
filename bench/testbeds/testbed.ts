import type { Connection } from '../../client/index.js'
import type { Cluster } from '../../config/index.js'
import type { Application } from '../../partitions/index.js'
import type { ReplicaReport } from '../../wire/index.js'
import type { Toolkit } from '../toolkit.js'

export interface Reading {
  readonly id: string
  readonly report: ReplicaReport
}

/** A cluster under test, real or simulated, and the clock that measures it. */
export interface Testbed {
  readonly kind: 'local' | 'running' | 'simulated'
  /** The build that the cluster, the application and the connections come from. */
  readonly toolkit: Toolkit
  readonly cluster: Cluster
  readonly application: Application
  readonly durability: string
  readonly ownKeys: boolean
  /** What the built-in workloads last stored, so that the next run need not store it again. */
  loaded?: { readonly name: string; readonly size: number; readonly data: unknown }
  /** Lends one connection for each client. */
  withClients<T>(count: number, use: (connections: readonly Connection[]) => Promise<T>): Promise<T>
  nowMs(): number
  after(delayMs: number, action: () => void): void
  /** The report of each replica that answers. */
  read(timeoutMs?: number): Promise<Reading[]>
  /** Ends a replica without warning, and starts it from what it had stored. Absent where replicas are not ours. */
  readonly power?: { kill(id: string): Promise<unknown>; restart(id: string): Promise<unknown> }
  /** Messages delivered so far, where they can be counted. */
  messages?(): number
}

export const sleepOn = (testbed: Testbed, durationMs: number): Promise<void> =>
  new Promise((resolve) => testbed.after(Math.max(0, durationMs), resolve))

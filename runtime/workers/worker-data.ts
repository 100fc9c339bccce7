import type { MessagePort, Worker } from 'node:worker_threads'
import type { PartitionDescription } from '../../partitions/index.js'
import type { Environment } from '../../wire/index.js'
import type { Bundle } from './bundle.js'

/** The arguments of the cluster's `Partitioner`. */
export interface Partitioning {
  readonly scheme: 'hash' | 'range'
  readonly partitions: readonly PartitionDescription[]
}

/** What a thread is started with. */
export interface WorkerData {
  readonly bundles: readonly Bundle[]
  readonly partitioning: Partitioning
  readonly environment: Environment | undefined
  /** Counts the messages sent to the thread, so that it can sleep on one in the middle of a body. */
  readonly sent: Int32Array
}

export function post(port: MessagePort | Worker, message: Uint8Array): void {
  // A message is a view of a larger buffer, which must be neither copied whole nor given away.
  const copy = new Uint8Array(message)
  port.postMessage(copy, [copy.buffer])
}

import type { Log } from '../base/index.js'
import { type Cluster, partitionsOf } from '../config/index.js'
import type { WorkerPool } from '../partitions/index.js'
import type { LoadedApplication } from './load-application.js'
import { createWorkerPool } from './workers/index.js'

/** Even with a `count` of 0 there is a pool, for bodies that prove too much for the main thread. */
export function workersFor(
  cluster: Cluster,
  releases: readonly LoadedApplication[],
  count: number,
  log: Log,
): WorkerPool {
  const partitioning = { scheme: cluster.partitioning, partitions: partitionsOf(cluster) }
  return createWorkerPool({ count, bundles: releases.map(({ bundle }) => bundle), partitioning, log })
}

import { Worker } from 'node:worker_threads'
import { type Log, messageOf } from '../../base/index.js'
import type { WorkerHandle, WorkerListener, WorkerPool } from '../../partitions/index.js'
import type { Environment } from '../../wire/index.js'
import type { Bundle } from './bundle.js'
import { type Partitioning, post, type WorkerData } from './worker-data.js'

/** The same on every replica, since a body that exceeds them fails. The main thread's stack is 1 MB. */
const THREAD_LIMITS = { stackSizeMb: 16, maxOldGenerationSizeMb: 2048 } as const
const MIRROR_BYTES = 256 * 1024 * 1024
const PAGE_ENTRIES = 4096

export interface WorkerPoolOptions {
  /** The most threads to run. They start when needed, and end when idle. */
  readonly count: number
  /** One for each version of the application that may have to run. */
  readonly bundles: readonly Bundle[]
  readonly partitioning: Partitioning
  /** What each thread enters before it runs the bundles. The main thread must be in it, since they share its zone. */
  readonly environment?: Environment
  readonly log: Log
  /** The compiled `worker-entry`, where it and `process-entry` do not lie beside this file. */
  readonly entry?: URL
}

/** Runs workers on `worker_threads`. A scheduler's `close()` ends the threads it started. */
export function createThreadPool(options: WorkerPoolOptions): WorkerPool {
  return {
    count: options.count,
    mirrorBytes: MIRROR_BYTES,
    pageEntries: PAGE_ENTRIES,
    start: (listener) => startThread(options, listener),
    nowMs: () => performance.now(),
    later(action, delayMs) {
      if (delayMs === 0) setImmediate(action)
      else setTimeout(action, delayMs).unref()
    },
  }
}

function startThread(options: WorkerPoolOptions, listener: WorkerListener): WorkerHandle {
  const { bundles, log, entry = new URL('./worker-entry.js', import.meta.url) } = options
  const partitions = options.partitioning.partitions.map(({ name, from }) => ({ name, from }))
  const sent = new Int32Array(new SharedArrayBuffer(4))
  const workerData: WorkerData = {
    bundles,
    partitioning: { scheme: options.partitioning.scheme, partitions },
    environment: options.environment,
    sent,
  }
  // The process's own flags are left out: some, such as --input-type, stop a thread from starting.
  const thread = new Worker(entry, { workerData, resourceLimits: THREAD_LIMITS, execArgv: [] })
  const { threadId } = thread
  let stopped = false
  let error: unknown
  log('debug', 'Started a worker thread', { threadId })

  thread.on('message', (message: Uint8Array) => {
    if (!stopped) listener.onMessage(message)
  })
  thread.on('error', (thrown) => (error = thrown))
  thread.on('exit', (exitCode) => {
    if (stopped) return
    stopped = true
    const reason = error === undefined ? `it exited with code ${exitCode}` : messageOf(error)
    log('warn', 'A worker thread died, and its work will run again', { threadId, reason })
    const outOfMemory = (error as { code?: unknown } | undefined)?.code === 'ERR_WORKER_OUT_OF_MEMORY'
    listener.onDeath({ outOfMemory, reason })
  })

  return {
    send(message) {
      post(thread, message)
      Atomics.add(sent, 0, 1)
      Atomics.notify(sent, 0)
    },
    stop() {
      stopped = true
      log('debug', 'Stopped a worker thread', { threadId })
      void thread.terminate()
    },
  }
}

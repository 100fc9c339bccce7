/** A process with one worker thread. Its main thread only passes messages on, and so is always able to end it. */
import { enterEnvironment } from '../environment/index.js'
import type { Death, ProcessOptions } from './process-pool.js'
import { createThreadPool } from './thread-pool.js'

/** Buffers lie outside the heap, whose limit therefore does not bound them. */
const MAX_RESIDENT_BYTES = 4 * 1024 ** 3
const CHECK_EVERY_MS = 100

const tell = (message: Uint8Array | Death): void => void process.send!(message, () => {})

// A normal exit would wait for the thread, which may be in a call that never returns.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'))

process.once('message', ({ entry, ...options }: ProcessOptions) => {
  // The thread shares this one's time zone.
  if (options.environment) enterEnvironment(options.environment)
  const pool = createThreadPool({
    ...options,
    log() {},
    entry: entry === undefined ? undefined : new URL(entry),
  })
  const worker = pool.start({ onMessage: tell, onDeath: tell })
  process.on('message', (message: Uint8Array) => worker.send(message))
  setInterval(() => {
    if (process.memoryUsage.rss() > MAX_RESIDENT_BYTES)
      tell({ outOfMemory: true, reason: `it took over ${MAX_RESIDENT_BYTES} bytes of memory` })
  }, CHECK_EVERY_MS)
})

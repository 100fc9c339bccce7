import { fork } from 'node:child_process'
import type { WorkerHandle, WorkerListener, WorkerPool } from '../../partitions/index.js'
import { createThreadPool, type WorkerPoolOptions } from './thread-pool.js'

/** The first message to a worker's process. The rest, both ways, are the worker's own bytes, or its death. */
export type ProcessOptions = Omit<WorkerPoolOptions, 'log' | 'entry'> & { readonly entry?: string }
export type Death = Parameters<WorkerListener['onDeath']>[0]

const KEPT_ERROR_CHARACTERS = 16_384
/** What the engine prints as it gives up. */
const FATAL_LINE = /^.*(FATAL ERROR|Fatal JavaScript|Fatal process).*$/m
const OUT_OF_MEMORY = /out of memory|invalid size|invalid (array|table) (length|size)/i

/** Runs workers on threads, and those for bodies that may end a process, each in a process of its own. */
export function createWorkerPool(options: WorkerPoolOptions): WorkerPool {
  const threads = createThreadPool(options)
  return {
    ...threads,
    isolated: { ...threads, count: 1, start: (listener) => startProcess(options, listener) },
  }
}

function startProcess({ log, entry, ...options }: WorkerPoolOptions, listener: WorkerListener): WorkerHandle {
  // Node's flags would override the worker's limits on memory, which must be the same on every host.
  const child = fork(new URL('./process-entry.js', entry ?? import.meta.url), {
    execArgv: [],
    env: { ...process.env, NODE_OPTIONS: '' },
    serialization: 'advanced',
    stdio: ['ignore', 'inherit', 'pipe', 'ipc'],
  })
  let [stopped, errors] = [false, '']
  const stop = (): void => {
    stopped = true
    child.kill('SIGKILL')
  }
  const onDeath = (death: Death): void => {
    if (stopped) return
    stop()
    log('warn', 'A worker process died', { reason: death.reason })
    listener.onDeath(death)
  }
  // A failure to send means that the process has gone, which `close` tells.
  const send = (message: ProcessOptions | Uint8Array): void => void child.send(message, () => {})
  child.stderr
    ?.setEncoding('utf8')
    .on('data', (text) => (errors = `${errors}${text}`.slice(-KEPT_ERROR_CHARACTERS)))
  child.on('message', (message: Uint8Array | Death) => {
    if (!(message instanceof Uint8Array)) onDeath(message)
    else if (!stopped) listener.onMessage(message)
  })
  child.on('error', (error) => onDeath({ outOfMemory: false, reason: error.message }))
  child.on('close', (code, signal) => {
    const reason =
      FATAL_LINE.exec(errors)?.[0].replace(/^# /, '') ?? `it ended with ${signal ?? `code ${code}`}`
    onDeath({ outOfMemory: OUT_OF_MEMORY.test(reason), reason })
  })
  log('debug', 'Started a worker process', { pid: child.pid })
  const { partitions, scheme } = options.partitioning
  const partitioning = { scheme, partitions: partitions.map(({ name, from }) => ({ name, from })) }
  send({ ...options, partitioning, ...(entry && { entry: entry.href }) })
  return { send, stop }
}

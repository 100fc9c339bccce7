import { Worker } from 'node:worker_threads'
import { type Log, messageOf } from '../../base/index.js'
import type { Watchdog } from '../../replica/index.js'
import { MAX_NAME_BYTES } from '../../response-models/index.js'
import { SLOTS, type WatchdogData } from './watchdog-data.js'

/** Starts a thread that ends the process if the main thread stays too long in one run. */
export function startWatchdog(log: Log, logFields: WatchdogData['logFields']): Watchdog & { close(): void } {
  const numbers = new Float64Array(new SharedArrayBuffer(8 * Object.keys(SLOTS).length))
  const name = Buffer.from(new SharedArrayBuffer(MAX_NAME_BYTES))
  const workerData: WatchdogData = { numbers, name, logFields }
  const thread = new Worker(new URL('./watchdog-entry.js', import.meta.url), {
    workerData,
    execArgv: [],
    env: {},
  })
  thread.on('error', (error) => log('error', 'The watchdog has stopped', { cause: messageOf(error) }))
  thread.unref()
  let named = ''
  return {
    enter({ command, position }, limitMs) {
      if (command !== named) numbers[SLOTS.nameBytes] = name.write((named = command))
      numbers[SLOTS.position] = position
      numbers[SLOTS.run]!++
      numbers[SLOTS.limitMs] = limitMs
    },
    leave() {
      numbers[SLOTS.limitMs] = 0
    },
    close: () => void thread.terminate(),
  }
}

/** The watchdog's thread. It counts its own looks and not the time, so a process that was frozen blames no run. */
import { writeSync } from 'node:fs'
import { workerData } from 'node:worker_threads'
import { SLOTS, WATCHDOG_SIGNAL, type WatchdogData } from './watchdog-data.js'

const PERIOD_MS = 250

const { numbers, name, logFields } = workerData as WatchdogData
let [watched, watchedMs] = [0, 0]

function endProcess(limitMs: number): void {
  const command = Buffer.from(name.slice(0, numbers[SLOTS.nameBytes])).toString()
  const line = {
    level: 'error',
    time: new Date().toISOString(),
    ...logFields,
    event: 'main-thread-stuck',
    command,
    position: numbers[SLOTS.position],
    msg: `${command} has held the main thread for ${limitMs} ms. Ending the process, which will take care when it starts again`,
  }
  try {
    // This thread's own stderr goes through the main thread.
    writeSync(2, `${JSON.stringify(line)}\n`)
  } finally {
    process.kill(process.pid, WATCHDOG_SIGNAL)
  }
}

setInterval(() => {
  const [run, limitMs] = [numbers[SLOTS.run]!, numbers[SLOTS.limitMs]!]
  watchedMs = run === watched && limitMs > 0 ? watchedMs + PERIOD_MS : 0
  watched = run
  if (watchedMs === 0 || watchedMs < limitMs) return
  watchedMs = 0
  endProcess(limitMs)
}, PERIOD_MS)

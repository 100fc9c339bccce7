/**
 * Loaded into a replica with `node --import`, to time its event loop to the millisecond. The replica's own
 * probe is coarser, so that an idle process can sleep.
 */
import { appendFileSync, openSync } from 'node:fs'
import { isMainThread } from 'node:worker_threads'
import { stallsFileIn } from './stalls.js'

const LINE_MS = 100

function watch(folder: string): void {
  const file = openSync(stallsFileIn(folder), 'a')
  let [lastMs, lineMs, longestMs] = [performance.now(), performance.now(), 0]
  setInterval(() => {
    const nowMs = performance.now()
    longestMs = Math.max(longestMs, nowMs - lastMs)
    lastMs = nowMs
    if (nowMs - lineMs < LINE_MS) return
    const endMs = Date.now()
    appendFileSync(file, `${endMs - (nowMs - lineMs)} ${endMs} ${longestMs}\n`)
    lineMs = nowMs
    longestMs = 0
  }, 1).unref()
}

if (isMainThread) watch(process.argv[process.argv.indexOf('--dir') + 1]!)

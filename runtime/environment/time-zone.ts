/** The process's time zone. Node follows `process.env.TZ` on the main thread, and a new thread starts with the same. */
import { isMainThread } from 'node:worker_threads'
import { ByzgroveError } from '../../base/index.js'
import { DEFAULT_BODY_TUNING, timeZoneOnHost } from '../../config/body-tuning.js'

/** What `TZ` was before a cluster's zone took its place. Absent while it is the host's. */
let host: { readonly value: string | undefined } | undefined
/** `TZ` takes only exact names, while settings may hold an alias, or another case. */
const exactNames = new Map<string, string>([[DEFAULT_BODY_TUNING.timeZone, DEFAULT_BODY_TUNING.timeZone]])

function assign(value: string | undefined): boolean {
  if (process.env.TZ === value) return false
  if (value === undefined) delete process.env.TZ
  else process.env.TZ = value
  return true
}

/** Node takes a `TZ` that it cannot follow without a word, so each zone is tried once. */
function exactNameOf(timeZone: string): string {
  const known = exactNames.get(timeZone)
  if (known !== undefined) return known
  const [name, before] = [timeZoneOnHost(timeZone)!, process.env.TZ]
  assign(name)
  const taken = new Intl.DateTimeFormat().resolvedOptions().timeZone
  assign(before)
  if (taken !== name) {
    const message = `Node ${process.version} cannot make ${timeZone} its time zone. Install the system's tzdata package.`
    throw new ByzgroveError('unsupported-environment', message)
  }
  exactNames.set(timeZone, name)
  return name
}

/** Absent restores the host's. Says whether the zone has changed, which it never has on a worker thread. */
export function setTimeZone(timeZone: string | undefined): boolean {
  if (!isMainThread) return false
  if (timeZone !== undefined) {
    const name = exactNameOf(timeZone)
    host ??= { value: process.env.TZ }
    return assign(name)
  }
  const hasChanged = host !== undefined && assign(host.value)
  host = undefined
  return hasChanged
}

/** Throws unless this worker thread was started in that zone. */
export function checkThreadZone(timeZone: string | undefined): void {
  if (timeZone === undefined || process.env.TZ === timeZoneOnHost(timeZone)) return
  const message = `A thread that needs the time zone ${timeZone} was started before the process had entered it.`
  throw new ByzgroveError('unsupported-environment', message)
}

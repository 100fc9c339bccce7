import { sortedMap } from '../../base/index.js'
import { decodeValue, encodeValue } from '../../codec/index.js'
import { applicationOf, Partitioner, prepare, Scheduler } from '../../partitions/index.js'

export class MapState {
  entries = sortedMap<Uint8Array>()
  scanned = 0

  get(key) {
    return this.entries.get(key)
  }

  *scan(from, to, reverse = false) {
    for (const entry of reverse
      ? this.entries.entriesReversed(to, undefined, true)
      : this.entries.entries(from)) {
      if (entry[0] >= to || entry[0] < from) return
      this.scanned++
      yield entry
    }
  }

  set(key, value) {
    if (value) this.entries.set(key, value)
    else this.entries.delete(key)
  }

  dump() {
    return this.entries.toArray().map(([key, value]) => [key, decodeValue(value)])
  }
}

export const ONE = new Partitioner('hash', [{ name: 'only' }])
export const EAST_WEST = new Partitioner('range', [{ name: 'east' }, { name: 'west', from: 'm' }])

/** Mulberry32. */
export function seeded(seed) {
  return () => {
    seed = (seed + 0x6d2b79f5) | 0
    let mixed = Math.imul(seed ^ (seed >>> 15), 1 | seed)
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32
  }
}

export function failureError({ code, message, detail, hint }) {
  return Object.assign(new Error(message), { code, detail: decodeValue(detail), hint })
}

/** The value of an outcome, or its failure thrown. */
export function resultOf(outcome) {
  if (!outcome.ok) throw failureError(outcome.failure)
  return decodeValue(outcome.result)
}

/** One partition's scheduler and state, with calls that go through `prepare`. */
export function host(source, { partitioner = ONE, workers, state = new MapState(), ...options } = {}) {
  const application = applicationOf(source)
  const partition = options.partition ?? partitioner.names[0]
  const faults = []
  let calls = 0
  let wake = () => {}
  const scheduler = new Scheduler({
    state,
    applications: new Map([[application.version, application]]),
    partitioner,
    workers,
    onProgress: () => wake(),
    onFault(error) {
      faults.push(error)
      wake()
    },
  })

  function invocation(name, ...args) {
    const prepared = prepare(application.operations.get(name), encodeValue(args))
    if (!prepared.ok) throw failureError(prepared.failure)
    const caller = { key: 'ab'.repeat(32), name: 'ann', roles: ['teller'] }
    const { version } = application
    return { version, name, ...prepared.value, now: 1234, seed: `seed ${calls++}`, caller, partition }
  }

  function submit(name, ...args) {
    const made = invocation(name, ...args)
    return scheduler.run(
      made,
      partitioner.clip(application.operations.get(name).kind, made.claims, partition),
    )
  }

  /** Resolves once every job is done, or the scheduler has stopped. */
  async function drain() {
    scheduler.flush()
    while (scheduler.pending > 0 && faults.length === 0)
      await new Promise<void>((resolve) => (wake = resolve))
  }

  return {
    application,
    scheduler,
    state,
    faults,
    invocation,
    submit,
    drain,
    call: (name, ...args) => resultOf(submit(name, ...args).value),
    async callAndWait(name, ...args) {
      const job = submit(name, ...args)
      await drain()
      if (faults.length > 0) throw faults[0]
      return resultOf(job.value)
    },
  }
}

/** What `action` throws. */
export function thrownBy(action) {
  try {
    action()
  } catch (error) {
    return error
  }
  throw new Error('Nothing was thrown.')
}

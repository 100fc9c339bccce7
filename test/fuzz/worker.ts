/**
 * Fuzzes one target in the manner of AFL: it mutates inputs, and keeps those that reach new code or
 * reach it a new number of times. `scripts/fuzz.js` bundles this file and adds the counters.
 */
import { parentPort, workerData } from 'node:worker_threads'
import { Random } from '../../sim/world/random.js'
import { mutate } from './mutate.js'
import { targets } from './targets.js'

const SAMPLES = 64
const MAX_CORPUS = 4096

/** `progress` is the count of runs and the length of `current`, for the parent to read after a hang. */
const { name, seconds, seed, replay, current, progress } = workerData

function fuzz({ sample, check }) {
  const counters = globalThis.fuzzCounters
  const seen = new Uint8Array(counters.length)
  const random = new Random(seed)
  const corpus = []
  let accepted = 0

  function attempt(input) {
    current.set(input)
    Atomics.store(progress, 1, input.length)
    Atomics.add(progress, 0, 1)
    counters.fill(0)
    if (check(input)) accepted++
    let isNew = false
    for (let at = 0; at < counters.length; at++) {
      if (counters[at] === 0) continue
      const bucket = 1 << Math.min(7, 31 - Math.clz32(counters[at]))
      if (seen[at] & bucket) continue
      seen[at] |= bucket
      isNew = true
    }
    if (isNew && corpus.length < MAX_CORPUS) corpus.push(input)
  }
  const reached = () => seen.filter(Boolean).length

  if (replay) return attempt(Buffer.from(replay))
  for (let left = SAMPLES; left > 0; left--) attempt(Buffer.from(sample(random)))
  const bySamples = reached()
  for (const end = performance.now() + 1000 * seconds; performance.now() < end;) {
    attempt(mutate(random.pick(corpus), random.pick(corpus), random).subarray(0, current.length))
  }
  return { accepted, corpus: corpus.length, bySamples, reached: reached() }
}

parentPort.postMessage(name === undefined ? Object.keys(targets) : fuzz(targets[name]))

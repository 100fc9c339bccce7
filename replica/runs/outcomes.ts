/**
 * A fingerprint of each run's outcome since the saved checkpoint, so that members can find where they differ. It
 * guards against mistakes and decides nothing, so it is fast and not secure. Checkpoints remain the proof.
 */
import { digestOf } from '../../crypto/index.js'
import type { Attempt, Failure, Outcome, Run } from '../../partitions/index.js'

/** Beyond this many runs, the oldest batches keep only their sums. */
const MAX_RUNS = 1 << 19
const MAX_LISTED_RUNS = 1 << 16
/** Longer values go through the native digest, which is faster for them. */
const SHORT_BYTES = 512
const SUM_BYTES = 8
const RUN_BYTES = 8

interface BatchOutcomes {
  writes: number
  results: number
  /** For each run: its command, and in `prints` the fingerprints of its writes and its result. */
  commands: string[]
  prints: number[]
}

const mix = (print: number, value: number): number => Math.imul(print ^ value, 0x01000193)

function mixBytes(print: number, all: Uint8Array): number {
  const bytes = all.length > SHORT_BYTES ? digestOf(all) : all
  let at = 0
  for (const end = bytes.length - 3; at < end; at += 4) {
    const word = bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24)
    // Multiplying carries only upward, so the high bits are folded down.
    print = mix(print ^ (print >>> 16), word)
  }
  for (; at < bytes.length; at++) print = mix(print, bytes[at]!)
  return mix(print, all.length)
}

function mixText(print: number, text: string): number {
  for (let at = 0; at < text.length; at++) print = mix(print, text.charCodeAt(at))
  return mix(print, text.length)
}

/** Spreads the bits, since fingerprints are added up. It gives a small integer, which the engine stores unboxed. */
const finish = (print: number): number => Math.imul(print ^ (print >>> 15), 0x85ebca6b) >>> 2

const seedOf = ({ id }: Run): number => mix(0x811c9dc5, id)

const printOfFailure = (run: Run, { code, detail }: Failure): number =>
  finish(mixBytes(mixText(~seedOf(run), code), detail))

/** Where two members' outcomes first differ. A difference in writes comes before any in results alone. */
export interface Difference {
  readonly position: number
  readonly inWrites: boolean
}

/** A member's sums, for the batches from a position on. */
interface Sums {
  readonly from: number
  readonly sums: Uint8Array
}

export const lastPositionOf = ({ from, sums }: Sums): number => from + Math.floor(sums.length / SUM_BYTES) - 1

export class Outcomes {
  /** In about the order of their positions. */
  private readonly batches = new Map<number, BatchOutcomes>()
  private runs = 0

  addOutcome(run: Run, outcome: Outcome): void {
    let writes = seedOf(run)
    for (const [key, value] of outcome.writes)
      writes = value ? mixBytes(mixText(writes, key), value) : ~mixText(writes, key)
    const result = outcome.ok
      ? finish(mixBytes(seedOf(run), outcome.result))
      : printOfFailure(run, outcome.failure)
    this.add(run, outcome.writes.size > 0 ? finish(writes) : 0, result)
  }

  /** What a declaration gives shows in the body that follows, so only its failure is noted. */
  addAttempt(run: Run, attempt: Attempt<unknown>): void {
    if (!attempt.ok) this.add(run, 0, printOfFailure(run, attempt.failure))
    else if (attempt.value instanceof Uint8Array)
      this.add(run, 0, finish(mixBytes(seedOf(run), attempt.value)))
  }

  prune(upTo: number): void {
    for (const [position, { commands }] of this.batches)
      if (position <= upTo && this.batches.delete(position)) this.runs -= commands.length
  }

  /** The sums of the batches from one position up to and including another. */
  sums(from: number, to: number): Uint8Array {
    const sums = Buffer.alloc(SUM_BYTES * Math.max(0, to - from + 1))
    for (const [position, { writes, results }] of this.batches) {
      if (position < from || position > to) continue
      sums.writeUInt32BE(writes, SUM_BYTES * (position - from))
      sums.writeUInt32BE(results, SUM_BYTES * (position - from) + 4)
    }
    return sums
  }

  /** Compares a peer's sums with those of the batches after `saved`, up to and including `executed`. */
  compare(peer: Sums, saved: number, executed: number): Difference | undefined {
    const sums = viewOf(peer.sums)
    const last = Math.min(executed, lastPositionOf(peer))
    let inResults: Difference | undefined
    for (let position = Math.max(saved + 1, peer.from); position <= last; position++) {
      const own = this.batches.get(position)
      const at = SUM_BYTES * (position - peer.from)
      if (sums.getUint32(at) !== (own?.writes ?? 0)) return { position, inWrites: true }
      if (sums.getUint32(at + 4) !== (own?.results ?? 0)) inResults ??= { position, inWrites: false }
    }
    return inResults
  }

  /** The fingerprints of one batch's runs. */
  list(position: number): Uint8Array {
    const prints = this.batches.get(position)?.prints.slice(0, 2 * MAX_LISTED_RUNS) ?? []
    const listed = Buffer.alloc(4 * prints.length)
    prints.forEach((print, place) => listed.writeUInt32BE(print, 4 * place))
    return listed
  }

  /** The command of the first run here that a peer's list lacks, or has with another outcome. */
  blame({ position, inWrites }: Difference, peerList: Uint8Array): string | undefined {
    const { commands = [], prints = [] } = { ...this.batches.get(position) }
    const listed = viewOf(peerList.subarray(0, 8 * MAX_LISTED_RUNS))
    const [writes, results] = [new Set<number>([0]), new Set<number>()]
    for (let at = 0; at + RUN_BYTES <= listed.byteLength; at += RUN_BYTES) {
      writes.add(listed.getUint32(at))
      results.add(listed.getUint32(at + 4))
    }
    const known = commands.slice(0, MAX_LISTED_RUNS)
    const byWrites = inWrites ? known.find((_, run) => !writes.has(prints[2 * run]!)) : undefined
    return byWrites ?? known.find((_, run) => !results.has(prints[2 * run + 1]!))
  }

  private add({ position, command }: Run, writes: number, result: number): void {
    let batch = this.batches.get(position)
    if (!batch) this.batches.set(position, (batch = { writes: 0, results: 0, commands: [], prints: [] }))
    batch.writes = (batch.writes + writes) & 0x3fffffff
    batch.results = (batch.results + result) & 0x3fffffff
    batch.commands.push(command)
    batch.prints.push(writes, result)
    if (++this.runs > MAX_RUNS) this.forgetOldest()
  }

  private forgetOldest(): void {
    for (const batch of this.batches.values()) {
      if (this.runs <= MAX_RUNS / 2) return
      this.runs -= batch.commands.length
      batch.commands = []
      batch.prints = []
    }
  }
}

const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length)

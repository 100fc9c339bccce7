/** A group's whole log on a disk, with the certificates that let anyone check it. */
import type { Store } from '../base/index.js'
import { type Checkpoint, checkpointCodec, type Decision } from '../bft/index.js'
import type { Codec } from '../codec/index.js'
import { openRecord, sealRecord } from '../crypto/index.js'
import { decisionCodec } from '../wire/index.js'

/**
 * Batches and checkpoints are numbered by position, and handovers by the epoch that they end. A `base`
 * is a checkpoint whose state is kept too, because the batches before it were no longer to be had.
 */
export type Shelf = 'batch' | 'checkpoint' | 'handover' | 'base'

const PAGE = 4096
const digits = (number: number): string => number.toString(16).padStart(14, '0')
const keyOf = (shelf: Shelf, number: number): string => `archive/${shelf}/${digits(number)}`

export class Archive {
  constructor(readonly store: Store) {}

  /** `undefined` if it is missing or damaged. */
  decisionAt(position: number): Decision | undefined {
    return this.read('batch', position, decisionCodec)
  }

  certificate(shelf: Exclude<Shelf, 'batch'>, number: number): Checkpoint | undefined {
    return this.read(shelf, number, checkpointCodec)
  }

  keepDecision(decision: Decision): void {
    this.store.put(keyOf('batch', decision.certificate.position), sealRecord(decisionCodec, decision))
  }

  keepCertificate(shelf: Exclude<Shelf, 'batch'>, number: number, checkpoint: Checkpoint): void {
    this.store.put(keyOf(shelf, number), sealRecord(checkpointCodec, checkpoint))
  }

  /** A crash may have left holes among the batches after the saved state. They will be fetched again. */
  dropTornEnd(saved: number): void {
    let hole = saved + 1
    while (this.decisionAt(hole)) hole++
    for (const position of [...this.numbersOn('batch', hole)]) this.store.remove(keyOf('batch', position))
  }

  *numbersOn(shelf: Shelf, from = 0): Generator<number> {
    for (;;) {
      const keys = this.store.keys(keyOf(shelf, from), `archive/${shelf}/~`, PAGE)
      if (keys.length === 0) return
      for (const key of keys) yield (from = parseInt(key.slice(-14), 16))
      from++
    }
  }

  /** Where the state of a base lies. */
  stateAt(position: number): Store {
    const { store } = this
    const prefix = `archive/state/${digits(position)}/`
    return {
      location: store.location,
      get: (key) => store.get(prefix + key),
      keys: (from, to, limit) =>
        store.keys(prefix + from, prefix + to, limit).map((key) => key.slice(prefix.length)),
      put: (key, value) => store.put(prefix + key, value),
      remove: (key) => store.remove(prefix + key),
      sync: (done) => store.sync(done),
    }
  }

  private read<T>(shelf: Shelf, number: number, codec: Codec<T>): T | undefined {
    const stored = this.store.get(keyOf(shelf, number))
    return stored && openRecord(codec, stored)
  }
}

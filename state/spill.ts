/**
 * Bounds the memory of writes that no checkpoint has yet taken in. Checkpoints fall between batches, and one batch
 * of small calls can write gigabytes. So values beyond a limit wait on the disk, under `s<id>`.
 *
 * They are no part of any checkpoint: where a value waits changes nothing that is read or hashed.
 */
import { asBuffer, equalBytes } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import { StateDamagedError } from './damage.js'
import type { RecordStore } from './records.js'

/** Twelve checkpoint intervals of the default size, so that steady writing never gets here. */
export const DEFAULT_RESIDENT_BYTES = 192 * 1024 * 1024
const SWEEP_KEYS = 1024

const keyOf = (id: number): string => `s${id}`

/** Stands for bytes that wait on the disk. */
export class Spilled {
  constructor(
    readonly id: number,
    readonly digest: Uint8Array,
  ) {}
}

export type Kept = Uint8Array | Spilled

export class Spill {
  residentBytes = 0
  private lastId = 0
  private spilled = 0

  /** Removes whatever a crash or a transfer has left. */
  constructor(
    private readonly records: RecordStore,
    private readonly limitBytes: number,
  ) {
    for (let from = 's'; ;) {
      const keys = records.disk.keys(from, 't', SWEEP_KEYS)
      for (const key of keys) records.remove(key)
      if (keys.length < SWEEP_KEYS) break
      from = `${keys.at(-1)!}!`
    }
  }

  /** Whether more writes would only pile up in front of the disk. */
  get isCongested(): boolean {
    return this.spilled > 0 && this.records.congested
  }

  get isFull(): boolean {
    return this.residentBytes >= this.limitBytes
  }

  /** Counts bytes that stay in memory, however much is there. */
  hold<Bytes extends Uint8Array>(bytes: Bytes): Bytes {
    this.residentBytes += bytes.length
    return bytes
  }

  keep(bytes: Uint8Array): Kept {
    if (this.residentBytes + bytes.length <= this.limitBytes) return this.hold(bytes)
    this.spilled++
    this.records.putUnder(keyOf(++this.lastId), bytes)
    return new Spilled(this.lastId, digestOf(bytes))
  }

  read(kept: Kept): Uint8Array {
    if (!(kept instanceof Spilled)) return kept
    const { cache, disk } = this.records
    // The numbers of records are positive, so these share their cache.
    const cached = cache.get(-kept.id)
    if (cached) return cached
    const bytes = disk.get(keyOf(kept.id))
    if (!bytes || !equalBytes(digestOf(bytes), kept.digest)) {
      this.records.damaged = true
      throw new StateDamagedError(
        disk.location,
        'recent writes',
        `record ${keyOf(kept.id)} is lost or changed`,
      )
    }
    cache.set(-kept.id, asBuffer(bytes))
    return bytes
  }

  release(kept: Kept): void {
    if (!(kept instanceof Spilled)) return void (this.residentBytes -= kept.length)
    this.spilled--
    this.records.cache.delete(-kept.id)
    this.records.remove(keyOf(kept.id))
  }
}

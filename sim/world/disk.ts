import { ByzgroveError, type Store } from '../../base/index.js'
import type { Random } from './random.js'

type Write = readonly [key: string, value: Uint8Array | undefined]

/** A disk on which a crash loses or tears any of the writes that were not synced. */
export class SimulatedDisk implements Store {
  /** Called before each write and as each sync ends, so that a test can crash at any step. */
  onStep: (() => void) | undefined
  /** Writes beyond this many bytes fail, as on a full disk. */
  capacityBytes = Infinity
  writes = 0
  private readonly durable = new Map<string, Uint8Array>()
  private current = new Map<string, Uint8Array>()
  private unsynced: Write[] = []
  /** How many writes have left `unsynced` in this life of the disk. */
  private synced = 0
  /** Written since a sync was last asked for. */
  private newBytes = 0
  private life = 0

  constructor(
    readonly location: string,
    private readonly random: Random,
    /** Runs an action when a sync of so many bytes would end, in order. */
    private readonly afterSync: (action: () => void, bytes: number) => void,
  ) {}

  get bytes(): number {
    return [...this.current.values()].reduce((sum, value) => sum + value.length, 0)
  }

  get(key: string): Uint8Array | undefined {
    return this.current.get(key)
  }

  keys(from: string, to: string, limit: number): string[] {
    return [...this.current.keys()]
      .filter((key) => key >= from && key < to)
      .sort()
      .slice(0, limit)
  }

  put(key: string, value: Uint8Array): void {
    if (this.capacityBytes < Infinity && this.bytes + value.length > this.capacityBytes) {
      throw new ByzgroveError('disk-full', `There is no space left for ${this.location}.`)
    }
    this.write([key, value])
  }

  remove(key: string): void {
    this.write([key, undefined])
  }

  sync(done: () => void): void {
    const { life, newBytes: bytes } = this
    this.newBytes = 0
    const upTo = this.synced + this.unsynced.length
    this.afterSync(() => {
      if (life === this.life) this.onStep?.()
      if (life !== this.life) return
      for (const write of this.unsynced.splice(0, Math.max(0, upTo - this.synced))) apply(this.durable, write)
      this.synced = Math.max(this.synced, upTo)
      done()
    }, bytes)
  }

  /** Makes everything durable at once, as setting a disk up beforehand would. */
  settle(): void {
    for (const write of this.unsynced) apply(this.durable, write)
    this.restart()
  }

  crash(): void {
    const { random } = this
    const survival = random.pick([0, 0, 0.5, 1])
    for (const [key, value] of this.unsynced) {
      if (!random.chance(survival)) continue
      apply(this.durable, [
        key,
        value && random.chance(0.3) ? value.subarray(0, random.below(value.length)) : value,
      ])
    }
    this.restart()
  }

  wipe(): void {
    this.durable.clear()
    this.restart()
  }

  /** Flips one bit of a stored value whose key starts with `prefix`, and says whether there was one. */
  corrupt(prefix = ''): boolean {
    const keys = [...this.durable].filter(([key, value]) => key.startsWith(prefix) && value.length > 0)
    if (keys.length === 0) return false
    const [key, value] = this.random.pick(keys)
    const damaged = Uint8Array.from(value)
    damaged[this.random.below(damaged.length)]! ^= 1 << this.random.below(8)
    this.durable.set(key, damaged)
    if (this.current.get(key) === value) this.current.set(key, damaged)
    return true
  }

  private write(write: Write): void {
    const { life } = this
    this.onStep?.()
    if (life !== this.life) return
    this.writes++
    this.newBytes += write[1]?.length ?? 0
    this.unsynced.push(write)
    apply(this.current, write)
  }

  private restart(): void {
    this.life++
    this.unsynced = []
    this.synced = this.newBytes = 0
    this.current = new Map(this.durable)
  }
}

function apply(map: Map<string, Uint8Array>, [key, value]: Write): void {
  if (value) map.set(key, value)
  else map.delete(key)
}

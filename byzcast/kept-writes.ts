/** The writes that an entry group has settled, and that shares collected ahead of them lack: rule 10 of `index.ts`. */
import { compareText, NONE, sortedMap, STATE_KEY_LIMIT } from '../base/index.js'
import { binary, type Infer, optional, ownedBytes, struct, uint, VALUE_LIMITS } from '../codec/index.js'
import { type Claim, entryBytes } from '../partitions/index.js'

export const keptWriteCodec = struct({
  /** The key or conflict class by which commands claim the row. */
  claimed: binary(STATE_KEY_LIMIT),
  key: binary(STATE_KEY_LIMIT),
  value: optional(ownedBytes(VALUE_LIMITS.bytes)),
  /** That of the settlement which brought it. */
  serial: uint,
})
export type KeptWrite = Infer<typeof keptWriteCodec>

/** An open command. Its partitions hear of settlements in order, so its shares hold all up to `keptBefore`. */
export interface Claimant {
  readonly claims: readonly Claim[]
  readonly keptBefore: number
}

/** Only the latest write to a row is kept. Nothing writes it again until all earlier claimants have run. */
export class KeptWrites {
  bytes = 0
  private readonly byClaimed = sortedMap<Map<string, KeptWrite>>()

  add(write: KeptWrite): void {
    let rows = this.byClaimed.get(write.claimed)
    if (!rows) this.byClaimed.set(write.claimed, (rows = new Map<string, KeptWrite>()))
    const replaced = rows.get(write.key)
    if (replaced) this.bytes -= entryBytes(replaced.key, replaced.value)
    rows.set(write.key, write)
    this.bytes += entryBytes(write.key, write.value)
  }

  *under({ from, to }: Claim): Generator<KeptWrite> {
    if (to === undefined) return yield* this.byClaimed.get(from)?.values() ?? NONE
    for (const [claimed, rows] of this.byClaimed.entries(from)) {
      if (claimed >= to) return
      yield* rows.values()
    }
  }

  /** Takes out and gives all that these may need. They come oldest first, so the first to claim a row decides. */
  takeNeededBy(claimants: Iterable<Claimant>): KeptWrites {
    const needed = new KeptWrites()
    for (const { claims, keptBefore } of claimants) {
      for (const write of claims.flatMap((claim) => [...this.under(claim)])) {
        this.byClaimed.delete(write.claimed)
        if (write.serial > keptBefore) needed.add(write)
      }
    }
    return needed
  }

  /** In the order of their keys. */
  toRecord(): KeptWrite[] {
    return this.byClaimed
      .valuesArray()
      .flatMap((rows) => [...rows.values()].sort((a, b) => compareText(a.key, b.key)))
  }
}

/**
 * The manifest names the checkpoint that a restart opens. Writing it is what commits one.
 *
 *     manifest  format:uint (1)  generation:uint  position:uint  roots  certificate:bytes
 *               SHA-256 of all that                     (`uint` and `bytes` as in codec/schema.ts)
 *
 * It is kept twice, under `manifest-0` and `manifest-1`, and the copies are written and synced one
 * after the other. A crash can then tear only one. And since both are current by the time anyone is
 * told, damage to one copy cannot pass for a torn write and quietly bring back an older checkpoint.
 */
import { assert, ByzgroveError, type Store } from '../base/index.js'
import { bytes, copyBytes, encode, equalBytes, fixed, struct, tryDecode, uint } from '../codec/index.js'
import { DIGEST_BYTES, digestOf } from '../crypto/index.js'
import { StateDamagedError } from './damage.js'
import { ROOTS_LIMIT } from './lanes.js'

const FORMAT = 1
const CERTIFICATE_LIMIT = 8 * 1024 * 1024
const COPY_KEYS = ['manifest-0', 'manifest-1'] as const

export interface SavedCheckpoint {
  readonly position: number
  readonly roots: Uint8Array
  /** Opaque to the store. */
  readonly certificate: Uint8Array
}

const manifestCodec = struct({
  format: uint,
  generation: uint,
  position: uint,
  roots: fixed(ROOTS_LIMIT),
  certificate: bytes(CERTIFICATE_LIMIT),
})

export function copyCheckpoint({ position, roots, certificate }: SavedCheckpoint): SavedCheckpoint {
  return { position, roots: copyBytes(roots), certificate: copyBytes(certificate) }
}

function readCopy(disk: Store, key: string): (SavedCheckpoint & { generation: number }) | undefined {
  const record = disk.get(key)
  if (!record || record.length <= DIGEST_BYTES) return undefined
  const body = record.subarray(0, -DIGEST_BYTES)
  if (!equalBytes(digestOf(body), record.subarray(-DIGEST_BYTES))) return undefined
  // Not damage: repairing it from peers would destroy what a later release wrote.
  if (body[0] !== FORMAT) {
    throw new ByzgroveError(
      'data-format',
      `The state in ${disk.location} has format ${body[0]}, and this release reads format ${FORMAT}. ` +
        'Run the release that wrote it.',
    )
  }
  return tryDecode(manifestCodec, body)
}

export class Manifest {
  saved: SavedCheckpoint | undefined
  damage: StateDamagedError | undefined
  /** Whether both copies are known to hold `saved`. */
  mirrored: boolean
  private generation: number
  /** The copy that was worse at opening goes first, so that a good one is always at rest. */
  private readonly order: readonly string[]
  private writing: object | undefined

  constructor(private readonly disk: Store) {
    const copies = COPY_KEYS.map((key) => readCopy(disk, key))
    const [first = 0, second = 0] = copies.map((copy) => copy?.generation)
    const newest = copies[first > second ? 0 : 1]
    this.saved = newest && copyCheckpoint(newest)
    this.generation = Math.max(first, second)
    this.mirrored = newest !== undefined && first === second
    this.order = first > second ? COPY_KEYS.toReversed() : COPY_KEYS
    // A bad first copy with no second one is the very first write, torn.
    if (!newest && disk.get(COPY_KEYS[1])) {
      this.damage = new StateDamagedError(disk.location, 'manifest', 'neither copy matches its checksum')
    }
  }

  get busy(): boolean {
    return this.writing !== undefined
  }

  /** Makes every earlier write durable, then names `checkpoint`. */
  write(checkpoint: SavedCheckpoint, done: () => void): void {
    assert(!this.busy, 'manifests are written one at a time')
    assert(checkpoint.certificate.length <= CERTIFICATE_LIMIT, 'a certificate is within its limit')
    const body = encode(manifestCodec, { format: FORMAT, generation: ++this.generation, ...checkpoint })
    const record = Buffer.concat([body, digestOf(body)])
    const writing = (this.writing = {})
    const syncThenWrite = (step: number): void => {
      this.disk.sync(() => {
        if (this.writing !== writing) return
        const key = this.order[step]
        if (key !== undefined) {
          this.disk.put(key, record)
          return syncThenWrite(step + 1)
        }
        this.writing = undefined
        this.saved = checkpoint
        this.damage = undefined
        this.mirrored = true
        done()
      })
    }
    syncThenWrite(0)
  }

  /** Stops a write. The disk may then name either checkpoint, so both must be kept until the next. */
  abandon(): void {
    this.writing = undefined
  }
}

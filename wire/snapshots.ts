/** What a client asks of a snapshot, and the pages of rows that it is given. */
import { STATE_KEY_LIMIT } from '../base/index.js'
import { binary, bool, bytes, type Infer, list, struct, uint } from '../codec/index.js'
import { type Failure, failure } from '../partitions/index.js'

export const SNAPSHOT_LIMITS = {
  /** How many may be open, for one client key and in all. Each can make a write cost one more. */
  perKey: 4,
  inAll: 64,
  /** How long one outlasts its last renewal, unless its client asks for more, and the most that it may ask for. */
  leaseMs: 60_000,
  mostLeaseMs: 3_600_000,
  /** How long one lasts, however often it is renewed. */
  lifeMs: 24 * 3_600_000,
  pageBytes: 256 * 1024,
  pageRows: 4096,
} as const

export const SNAPSHOT_EXPIRED: Failure = failure(
  'snapshot-expired',
  'The snapshot is over: it was closed, its lease ran out, or the application was upgraded. Take another.',
)

/** Takes a snapshot with this lease, or renews one for this long from now. A renewal of zero ends it. */
export const leaseCodec = struct({ snapshot: uint, leaseMs: uint })

const key = binary(STATE_KEY_LIMIT)

export const pageRequestCodec = struct({
  snapshot: uint,
  /** What the table's stored keys start with, and the keys that are wanted. */
  prefix: key,
  from: key,
  to: key,
  reverse: bool,
  rows: uint,
  /** How much of the first row's value came with the last page. */
  skip: uint,
})
export type PageRequest = Infer<typeof pageRequestCodec>

export const pageCodec = struct({
  /** A key with an empty value has been added since. It only says how far the page has got. */
  rows: list(struct({ key, value: bytes(SNAPSHOT_LIMITS.pageBytes) }), SNAPSHOT_LIMITS.pageRows),
  /** The last row's value goes on in the next page. */
  isCut: bool,
  isLast: bool,
})
export type Page = Infer<typeof pageCodec>

import {
  binary,
  bool,
  type Infer,
  list,
  optional,
  ownedBytes,
  struct,
  text,
  uint,
  VALUE_LIMITS,
} from '../../codec/index.js'
import { LIMITS } from '../limits.js'
import { claimsCodec } from '../routing/claims.js'
import { guessCodec } from '../routing/guess.js'
import { dueTimerCodec } from './timers.js'

const MAX_UNBUILT = 65_536

/** What an entry group adds to a command from protocol level 2 on. Most commands need none of it. */
export const extensionCodec = struct({
  /** What it declares, if it claims more. */
  declared: optional(claimsCodec),
  /** Whether it is marked `discover`. */
  discovers: bool,
  guess: optional(guessCodec),
  /** See `Prepared`. */
  isUntransformed: bool,
  /** For one that another command issued, and that may have to be issued again: its arguments before the schema. */
  sentArgs: optional(ownedBytes(VALUE_LIMITS.bytes)),
  /** Where its answer is kept, and a digest of its name and arguments. */
  idempotency: optional(struct({ key: binary(LIMITS.keyBytes), fingerprint: ownedBytes(64) })),
  timer: optional(dueTimerCodec),
  snapshot: optional(uint),
  /** The stored names of the indexes that may not be complete yet. */
  unbuilt: list(text(2 * LIMITS.nameBytes), MAX_UNBUILT),
})
export type Extension = Infer<typeof extensionCodec>

export const NO_EXTENSION: Extension = {
  declared: undefined,
  discovers: false,
  guess: undefined,
  isUntransformed: false,
  sentArgs: undefined,
  idempotency: undefined,
  timer: undefined,
  snapshot: undefined,
  unbuilt: [],
}

const KIB = 1024
const MIB = 1024 * KIB

/** Limits that decide outcomes, so every replica must apply the same ones. Beyond one: `too-large`. */
export const LIMITS = {
  keyBytes: 1024,
  claims: 4096,
  claimsBytes: 256 * KIB,
  /** What a cross-partition command may write. It must fit in a channel. */
  writeSetBytes: 2 * MIB,
  /** What a command may write when it runs at the partition that holds its keys. */
  localWriteSetBytes: 64 * MIB,
  migrationWriteSetBytes: 512 * MIB,
  /** What the keys declared by a cross-partition command may hold. */
  declaredBytes: 2 * MIB,
  /** Charged for each claim, write and declared value, so that byte limits also cover their framing. */
  entryOverheadBytes: 8,
  /** The follow-ups, effects and saga steps that one command may ask for, and the size of their arguments. */
  planActions: 32,
  planBytes: 256 * KIB,
  /** Commands in a chain that began with one call. */
  planDepth: 16,
  /** What an effect or a saga's step may return. */
  resultBytes: 16 * KIB,
  /** The longest delay or timeout: a year. */
  delayMs: 366 * 24 * 3_600_000,
  /** What a try may claim on the word of the one before. It must fit in the detail of a failure. */
  guessClaims: 2048,
  guessBytes: 48 * KIB,
  indexes: 16,
  idempotencyKeyBytes: 256,
  /** How long the answer to a call with an idempotency key is kept: a week. */
  idempotencyMs: 7 * 24 * 3_600_000,
  idempotentResultBytes: 512 * KIB,
  nameBytes: 128,
  failureMessageBytes: 2 * KIB,
  failureDetailBytes: 64 * KIB,
} as const

/** What a stored key and its value count towards the limits on write sets and declared values. */
export const entryBytes = (key: string, value: Uint8Array | undefined): number =>
  key.length + (value?.length ?? 0) + LIMITS.entryOverheadBytes

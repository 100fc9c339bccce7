/** One partition's share of a `@multicast` that did not succeed. */
export interface PartitionFailure {
  readonly partition: string
  readonly code: string
  readonly message: string
  readonly detail?: unknown
}

/** Extra facts for a {@link ByzgroveError}. */
export interface ByzgroveErrorOptions {
  readonly detail?: unknown
  readonly failures?: readonly PartitionFailure[]
  readonly cause?: unknown
}

/** Every error Byzgrove raises on purpose. Branch on `code`; `message` is for people. */
export class ByzgroveError extends Error {
  override name = 'ByzgroveError'
  /** One of Byzgrove's error codes, or the code of the application's `Refusal`. */
  readonly code: string
  /** What the application attached to its `Refusal`. */
  declare readonly detail?: unknown
  /** For a `@multicast`: the partitions whose share was undone. The other shares took effect. */
  declare readonly failures?: readonly PartitionFailure[]

  constructor(code: string, message: string, options: ByzgroveErrorOptions = {}) {
    super(message, 'cause' in options ? { cause: options.cause } : undefined)
    this.code = code
    if (options.detail !== undefined) this.detail = options.detail
    if (options.failures !== undefined) this.failures = options.failures
  }
}

/** Checks an invariant of our own. Never use it on what a peer sent: check that and drop it. */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw new Error(`Byzgrove broke an invariant: ${invariant}`)
}

/** The text of anything thrown. */
export function messageOf(thrown: unknown): string {
  try {
    return thrown instanceof Error ? thrown.message : String(thrown)
  } catch {
    return 'a value that cannot be printed'
  }
}

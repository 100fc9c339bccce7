/** What one run finds that it needs and does not have: claims that it has missed, or rows that it lacks. */
import { decode, decodeValue, encode, encodeValue, unlessMalformed } from '../../codec/index.js'
import { type Failure, failure, hasOwnCode, NOT_YET } from '../failure.js'
import { LIMITS } from '../limits.js'
import { allow, type Extent } from '../routing/claims.js'
import { type Guess, guessCodec, NO_GUESS, nextGuess, type Touch } from '../routing/guess.js'
import { KEYS_END } from '../routing/keys.js'
import { type Load, loadsCodec } from './declared.js'
import type { Guard } from './guard.js'
import type { Invocation } from './invocation.js'

/** A run goes on to learn more, with the rows that it could not read taken as absent. It may then never end. */
const FURTHER_STEPS = 10_000_000
/** A run that misses after so many touches is taken to need every key. */
const MAX_TOUCHES = 65_536
const LOAD_OVERHEAD_BYTES = 24
const LOADS_BYTES = LIMITS.failureDetailBytes - 1024

/** What a body does with a key. It `steers` by one whose row it is shown, since that may decide its further keys. */
export interface Use {
  readonly write: boolean
  readonly steers: boolean
}

export const READ: Use = { write: false, steers: true }
export const WRITE: Use = { write: true, steers: false }
export const READ_AND_WRITE: Use = { write: true, steers: true }

export class Discovery {
  /** Whichever came first. All that follows may be wrong, so it alone says what must be done. */
  private need: 'claims' | 'rows' | undefined
  /** False once the body has been told that a row is absent which may not be. */
  private isSure = true
  private readonly touches: Touch[] = []
  /** By their content, since a body may make the same scan again and again. */
  private readonly loads = new Map<string, Load>()
  private loadsBytes = 0

  constructor(
    private readonly guard: Guard,
    private readonly invocation: Invocation,
  ) {}

  get isIncomplete(): boolean {
    return this.need !== undefined
  }

  /** Whether the claims allow something that was not declared. */
  allows({ from, to }: Extent, { write, steers }: Use): boolean {
    const { touches, isSure } = this
    const wasMissed = !allow(this.invocation.claims, { from, to }, write)
    if (touches.length < MAX_TOUCHES) touches.push({ from, to, write, isSure, wasMissed })
    else if (wasMissed && !this.need)
      touches.push(
        { from, to, write, isSure, wasMissed },
        { from: '', to: KEYS_END, write, isSure, wasMissed },
      )
    if (wasMissed) this.note('claims', steers)
    return !wasMissed
  }

  onLacking(load: Load): void {
    const name = JSON.stringify(load)
    if (!this.loads.has(name))
      this.loadsBytes += load.from.length + (load.to?.length ?? 0) + LOAD_OVERHEAD_BYTES
    if (this.loadsBytes <= LOADS_BYTES) this.loads.set(name, load)
    this.note('rows', true)
  }

  /** Forgets what came after the first need, for a run that went on for as long as its thread allowed. */
  keepFirst(): void {
    this.touches.length = this.touches.findIndex(({ wasMissed }) => wasMissed) + 1
    for (const name of [...this.loads.keys()].slice(1)) this.loads.delete(name)
  }

  /** What an incomplete run ends with, whatever its body returned or threw. */
  get failure(): Failure {
    const { name, extension } = this.invocation
    if (this.need === 'rows')
      return withDetail(failure(NOT_YET.lacking, ''), encode(loadsCodec, [...this.loads.values()]))
    const message = `${name} needs keys that it did not declare, which takes a client of Byzgrove 0.2.0 or later.`
    const guess = nextGuess(extension?.guess ?? NO_GUESS, this.touches)
    return withDetail(failure(NOT_YET.missed, message), encode(guessCodec, guess))
  }

  private note(need: 'claims' | 'rows', steers: boolean): void {
    if (!this.need) this.guard.shorten(FURTHER_STEPS)
    this.need ??= need
    if (steers) this.isSure = false
  }
}

const withDetail = (cause: Failure, bytes: Uint8Array): Failure => ({ ...cause, detail: encodeValue(bytes) })

/** The guess for the next try, if the failure is a miss. One that was not kept whole has none, so `last` is tried again. */
export function guessAfter(cause: Failure, last = NO_GUESS): Guess | undefined {
  if (!hasOwnCode(cause, NOT_YET.missed)) return undefined
  const detail = decodeValue(cause.detail)
  return (detail instanceof Uint8Array && unlessMalformed(() => decode(guessCodec, detail))) || last
}

/** The rows to fetch, if the failure says that a run lacked some. */
export const loadsAfter = (cause: Failure): readonly Load[] | undefined =>
  hasOwnCode(cause, NOT_YET.lacking) ? decode(loadsCodec, decodeValue(cause.detail) as Uint8Array) : undefined

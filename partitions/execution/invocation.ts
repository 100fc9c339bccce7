import type { Failure } from '../failure.js'
import type { Claim } from '../routing/claims.js'
import type { Caller } from './scope.js'

/** Everything but state that a run of a body depends on. */
export interface Invocation {
  readonly version: number
  readonly name: string
  readonly args: Uint8Array
  /** All of the command's claims, not only this partition's. */
  readonly claims: readonly Claim[]
  readonly now: number
  /** A binary string of up to 64 bytes, unique to the command. */
  readonly seed: string
  readonly caller: Caller
  readonly partition: string
  /** How many commands lie between this and a client's call. Absent means none. */
  readonly depth?: number | undefined
  /** Absent means no limit. */
  readonly maxSteps?: number | undefined
}

/** By stored key. `undefined` deletes. */
export type Writes = ReadonlyMap<string, Uint8Array | undefined>

/** `usedContext` is true if the body read `now` or called `random()`. */
export type Outcome =
  | { readonly ok: true; readonly result: Uint8Array; readonly writes: Writes; readonly usedContext: boolean }
  | { readonly ok: false; readonly failure: Failure; readonly usedContext: boolean }

/** A stored key and its encoded value. */
export type Entry = readonly [string, Uint8Array]

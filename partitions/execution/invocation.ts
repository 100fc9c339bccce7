import type { Failure } from '../failure.js'
import type { Claim } from '../routing/claims.js'
import type { Extension } from './extension.js'
import type { Allowance } from './guard.js'
import type { Caller } from './scope.js'

/** Everything but state that a run of a body depends on. */
export interface Invocation extends Allowance {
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
  /** The rule of that name. Absent means true. */
  readonly hasDataModel?: boolean | undefined
  readonly extension?: Extension | undefined
}

/** By stored key. `undefined` deletes. */
export type Writes = ReadonlyMap<string, Uint8Array | undefined>

export const NO_WRITES: Writes = new Map()

export type Outcome = (
  { readonly ok: true; readonly result: Uint8Array } | { readonly ok: false; readonly failure: Failure }
) & {
  /** A run that fails writes nothing, except the record of that answer if it has an idempotency key. */
  readonly writes: Writes
  /** True if the body read `now` or called `random()`. */
  readonly usedContext: boolean
}

export const failedWith = (failure: Failure): Outcome => ({
  ok: false,
  failure,
  writes: NO_WRITES,
  usedContext: false,
})

/** A stored key and its encoded value. */
export type Entry = readonly [string, Uint8Array]

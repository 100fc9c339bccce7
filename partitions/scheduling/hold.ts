import type { Claim } from '../routing/claims.js'
import { justAfter } from '../routing/keys.js'

/** A claim held by an item. One on a single key is also a node of a `KeyTree`. */
export class Hold<Owner> {
  left: Hold<Owner> | undefined = undefined
  right: Hold<Owner> | undefined = undefined
  /** The greatest `end` and `order` in this subtree, which let a search skip it. */
  maxEnd = ''
  maxOrder = 0
  /** No hold in a tree has a higher one than its parent. */
  priority = 0
  /** Neighbours among the holds on the same single key. */
  older: Hold<Owner> | undefined = undefined
  newer: Hold<Owner> | undefined = undefined

  readonly from: string
  readonly single: boolean
  readonly write: boolean
  private knownEnd: string | undefined

  constructor(
    readonly owner: Owner,
    claim: Claim,
    /** Unique, and greater for later holds. */
    readonly order: number,
    /** The same owner's previous hold. */
    readonly sibling: Hold<Owner> | undefined,
    /** Starts with bytes that whoever chose the claim could not foresee, so that they cannot choose its priority. */
    readonly seed: string,
  ) {
    this.from = claim.from
    this.single = claim.to === undefined
    this.write = claim.write
    this.knownEnd = claim.to
  }

  /** Excluded. Most single keys are never compared with a range, and so never need theirs. */
  get end(): string {
    return (this.knownEnd ??= justAfter(this.from))
  }
}

/** As good as random to whoever chose the hold's claim, and different for each `salt`. */
export function drawFor({ order, seed }: Hold<unknown>, salt: number): number {
  let salted = order ^ Math.imul(salt, 0x9e3779b1)
  for (let at = 0; at < Math.min(seed.length, 4); at++) salted ^= seed.charCodeAt(at) << (8 * at)
  const mixed = Math.imul(salted ^ (salted >>> 16), 0x85ebca6b)
  // Small enough that no engine boxes it.
  return Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35) >> 1
}

/** Owners that a search has found. It stops once there are more than `most`. */
export interface Found<Owner> {
  readonly owners: Owner[]
  most: number
}

export const isOverfull = (found: Found<unknown>): boolean => found.owners.length > found.most

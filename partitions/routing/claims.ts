/** What a command may touch. A command's claims are sorted and do not overlap. */
import { compareText } from '../../base/index.js'
import { binary, bool, type Codec, list, optional, struct } from '../../codec/index.js'
import { LIMITS } from '../limits.js'
import { encodeKey, endOfPart, justAfter, KEYS_END } from './keys.js'
import { CLASSES, type Declaration, encodeClass, isSelector, spanOf } from './selectors.js'

export interface Claim {
  readonly from: string
  /** Excluded. `undefined` claims the single key `from`. */
  readonly to: string | undefined
  readonly write: boolean
}

/** A key, or a range of keys. */
export type Extent = Omit<Claim, 'write'>

/** A bound is a key, with at most a namespace before it and an end marker after it. */
export const BOUND_BYTES = LIMITS.keyBytes + 2
const bound = binary(BOUND_BYTES)

export const claimsCodec: Codec<readonly Claim[]> = list(
  struct({ from: bound, to: optional(bound), write: bool }),
  LIMITS.claims,
)

/** All keys and all conflict classes. */
export const EVERYTHING = (write: boolean): Claim[] => [
  { from: '', to: KEYS_END, write },
  { from: CLASSES.from, to: CLASSES.to, write },
]

export const endOf = (claim: Claim): string => claim.to ?? justAfter(claim.from)

export const isClassClaim = (claim: Claim): boolean => claim.from >= CLASSES.from

export const covers = (claim: Claim, key: string): boolean =>
  claim.to === undefined ? claim.from === key : claim.from <= key && key < claim.to

/** `undefined` for an empty range. */
export function claimOf(declaration: Declaration, write: boolean): Claim | undefined {
  if (!isSelector(declaration)) return { from: encodeKey(declaration), to: undefined, write }
  if (declaration.selects === 'class') return { from: encodeClass(declaration), to: undefined, write }
  const { from, to } = spanOf(declaration)
  return from < to ? { from, to, write } : undefined
}

const byStart = (a: Claim, b: Claim): number => compareText(a.from, b.from)

/** Joins sorted claims of one kind where they overlap. */
function merge(claims: readonly Claim[]): Claim[] {
  const merged: Claim[] = []
  for (const claim of claims) {
    const last = merged.at(-1)
    if (!last || !covers(last, claim.from)) merged.push(claim)
    else if (endOf(claim) > endOf(last)) merged[merged.length - 1] = { ...claim, from: last.from }
  }
  return merged
}

/** The parts of `reads` outside `writes`. Both are sorted and merged. */
function subtract(reads: readonly Claim[], writes: readonly Claim[]): Claim[] {
  const rest: Claim[] = []
  let next = 0
  for (const read of reads) {
    const end = endOf(read)
    let from = read.from
    while (next < writes.length && endOf(writes[next]!) <= from) next++
    for (let i = next; i < writes.length && writes[i]!.from < end; i++) {
      if (from < writes[i]!.from) rest.push({ from, to: writes[i]!.from, write: false })
      from = endOf(writes[i]!)
    }
    if (from < end) rest.push(from === read.from ? read : { from, to: end, write: false })
  }
  return rest
}

/** Sorts the claims and removes overlaps. Where a read and a write overlap, the write stays. */
export function normalizeClaims(claims: Claim[]): Claim[] {
  if (claims.length < 2) return claims
  // The engine's sort sets up a workspace of a kilobyte, even for a pair.
  if (claims.length > 2) claims.sort(byStart)
  else if (claims[0]!.from > claims[1]!.from) claims.reverse()
  if (claims.every((claim, i) => i === 0 || !covers(claims[i - 1]!, claim.from))) return claims
  const writes = merge(claims.filter((claim) => claim.write))
  const reads = merge(claims.filter((claim) => !claim.write))
  return [...writes, ...subtract(reads, writes)].sort(byStart)
}

export function claimsBytes(claims: readonly Claim[]): number {
  let total = 0
  for (const { from, to } of claims) total += from.length + (to?.length ?? 0) + LIMITS.entryOverheadBytes
  return total
}

export const areWithinLimits = (claims: readonly Claim[]): boolean =>
  claims.length <= LIMITS.claims && claimsBytes(claims) <= LIMITS.claimsBytes

/** Whether it may stand for any number of rows. */
export const isOpenEnded = (claim: Claim): boolean => claim.to !== undefined || isClassClaim(claim)

/** Whether it is a range over keys with different first elements. */
export function isWide({ from, to }: Claim): boolean {
  if (to === undefined) return false
  const first = from.slice(0, endOfPart(from, 0))
  return first === '' || to > first + KEYS_END
}

/** The place of the last claim that starts at or below `key`, or -1. */
function placeOf(claims: readonly Claim[], key: string): number {
  let low = 0
  for (let high = claims.length; low < high;) {
    const middle = (low + high) >>> 1
    if (claims[middle]!.from <= key) low = middle + 1
    else high = middle
  }
  return low - 1
}

export function claimOn(claims: readonly Claim[], key: string): Claim | undefined {
  const claim = claims.length === 1 ? claims[0] : claims[placeOf(claims, key)]
  return claim && covers(claim, key) ? claim : undefined
}

/** True if the claims allow a key to be read or written, or a range to be read. */
export function allow(claims: readonly Claim[], { from, to }: Extent, write: boolean): boolean {
  if (to !== undefined) return coverSpan(claims, from, to)
  const claim = claimOn(claims, from)
  return claim !== undefined && (claim.write || !write)
}

/** True if the claims leave no gap between `from` and `to`. */
export function coverSpan(claims: readonly Claim[], from: string, to: string): boolean {
  for (let place = placeOf(claims, from); from < to; place++) {
    const claim = claims[place]
    if (!claim || !covers(claim, from)) return false
    from = endOf(claim)
  }
  return true
}

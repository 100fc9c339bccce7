import { appended, assert, compareText, lowerBound } from '../../base/index.js'
import type { Application, Operation } from '../authoring/application.js'
import { type Claim, isClassClaim, isWide } from './claims.js'
import { encodeKey, endOfPart, KEYS_END, splitStoredKey } from './keys.js'
import { CLASSES } from './selectors.js'

export interface PartitionDescription {
  readonly name: string
  /** Under range partitioning, the lowest first element it owns. One partition has none. */
  readonly from?: string | number
}

/** FNV-1a, then MurmurHash3's final mix. It places stored data, so it can never change. */
function hashOf(text: string, length: number): number {
  let hash = 0x811c9dc5
  for (let i = 0; i < length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193)
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b)
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35)
  return (hash ^ (hash >>> 16)) >>> 0
}

/** The key or conflict class by which commands claim a stored row. */
export function claimedKeyOf(application: Application, stored: string): string {
  const { table, key } = splitStoredKey(stored)
  return application.tables.get(table)?.class ?? key
}

/** Says which partition holds a key, and which partitions a command concerns. */
export class Partitioner {
  /** In the order given, which is the order of the tree. */
  readonly names: readonly string[]
  /** Under range partitioning, the sorted lower bounds and the partition that starts at each. */
  private readonly bounds: readonly string[]
  private readonly owners: readonly string[]
  private readonly alone: ReadonlyMap<string, readonly string[]>

  constructor(
    readonly scheme: 'hash' | 'range',
    partitions: readonly PartitionDescription[],
  ) {
    assert(partitions.length > 0, 'a cluster has a partition')
    this.names = partitions.map(({ name }) => name)
    this.alone = new Map(this.names.map((name) => [name, [name]]))
    const sorted = partitions
      .map(({ name, from }) => ({ name, bound: from === undefined ? '' : encodeKey(from) }))
      .sort((a, b) => compareText(a.bound, b.bound))
    this.bounds = sorted.map(({ bound }, place) => (place === 0 ? '' : bound))
    this.owners = sorted.map(({ name }) => name)
    assert(scheme === 'hash' || new Set(this.bounds).size === sorted.length, 'range bounds differ')
  }

  /** The owner of an encoded key, or of an encoded conflict class, which goes by its name. */
  ownerOfKey(encoded: string): string {
    if (this.names.length === 1) return this.names[0]!
    if (encoded >= CLASSES.from) encoded = encoded.slice(CLASSES.from.length)
    if (this.scheme === 'range') return this.owners[this.placeOf(encoded)]!
    return this.names[hashOf(encoded, endOfPart(encoded, 0)) % this.names.length]!
  }

  /** Where a write of a `@command` belongs. */
  ownerOfStored(application: Application, stored: string): string {
    return this.ownerOfKey(claimedKeyOf(application, stored))
  }

  /** Never empty, and in the order of `names`. */
  destinations(kind: Operation['kind'], claims: readonly Claim[]): readonly string[] {
    if (this.names.length === 1) return this.names
    const skipsClasses = kind === 'multicast' && claims.some(isClassClaim)
    const routed = skipsClasses ? claims.filter((claim) => !isClassClaim(claim)) : claims
    if (routed.length === 0) return kind === 'multicast' ? this.names : this.alone.get(this.names[0]!)!
    let found: string[] | undefined
    for (const claim of routed) {
      for (const owner of this.ownersOf(claim)) if (!found?.includes(owner)) found = appended(found, owner)
      if (found?.length === this.names.length) return this.names
    }
    return found!.length === 1
      ? this.alone.get(found![0]!)!
      : this.names.filter((name) => found!.includes(name))
  }

  /** The claims that concern one partition. None, if it is not a destination. */
  clip(kind: Operation['kind'], claims: readonly Claim[], partition: string): readonly Claim[] {
    if (!this.alone.has(partition)) return []
    if (this.names.length === 1) return claims
    let clipped: Claim[] | undefined
    for (const claim of claims) {
      if (kind === 'multicast' && isClassClaim(claim)) {
        // Classes sort last, so by now it is known whether any key brought the command here.
        if (clipped || isClassClaim(claims[0]!)) clipped = appended(clipped, claim)
      } else if (this.ownersOf(claim).includes(partition))
        clipped = appended(clipped, this.trim(claim, partition))
    }
    return clipped ?? []
  }

  private placeOf(encoded: string): number {
    const place = lowerBound(this.bounds, encoded)
    return this.bounds[place] === encoded ? place : place - 1
  }

  private ownersOf(claim: Claim): readonly string[] {
    const { from, to } = claim
    if (to === undefined) return this.alone.get(this.ownerOfKey(from))!
    if (isClassClaim(claim)) return this.names
    if (this.scheme === 'range') return this.owners.slice(this.placeOf(from), lowerBound(this.bounds, to))
    return isWide(claim) ? this.names : this.alone.get(this.ownerOfKey(from))!
  }

  private trim(claim: Claim, partition: string): Claim {
    if (this.scheme === 'hash' || claim.to === undefined || isClassClaim(claim)) return claim
    const place = this.owners.indexOf(partition)
    const low = this.bounds[place]!
    const high = this.bounds[place + 1] ?? KEYS_END
    return {
      from: claim.from < low ? low : claim.from,
      to: claim.to > high ? high : claim.to,
      write: claim.write,
    }
  }
}

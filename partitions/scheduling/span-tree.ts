import type { Claim } from '../routing/claims.js'
import { justAfter } from '../routing/keys.js'

/** A claim held by an item, as a node of a {@link SpanTree}. */
export class Hold<Owner> {
  left: Hold<Owner> | undefined = undefined
  right: Hold<Owner> | undefined = undefined
  /** The greatest `end` and the extremes of `order` in this subtree, which let a search skip it. */
  maxEnd = ''
  minOrder = 0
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

type Node<Owner> = Hold<Owner> | undefined

function priorityOf({ order, seed }: Hold<unknown>): number {
  let salted = order
  for (let at = 0; at < Math.min(seed.length, 4); at++) salted ^= seed.charCodeAt(at) << (8 * at)
  const mixed = Math.imul(salted ^ (salted >>> 16), 0x85ebca6b)
  // Small enough that no engine boxes it.
  return Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35) >> 1
}

const precedes = (a: Hold<unknown>, b: Hold<unknown>): boolean =>
  a.from === b.from ? a.order < b.order : a.from < b.from

function refresh<Owner>(node: Hold<Owner>): Hold<Owner> {
  const { left, right } = node
  node.maxEnd = left && left.maxEnd > node.end ? left.maxEnd : node.end
  if (right && right.maxEnd > node.maxEnd) node.maxEnd = right.maxEnd
  node.minOrder = Math.min(node.order, left?.minOrder ?? node.order, right?.minOrder ?? node.order)
  node.maxOrder = Math.max(node.order, left?.maxOrder ?? 0, right?.maxOrder ?? 0)
  return node
}

function insert<Owner>(node: Node<Owner>, hold: Hold<Owner>): Hold<Owner> {
  if (!node) return refresh(hold)
  const onLeft = precedes(hold, node)
  const child = insert(onLeft ? node.left : node.right, hold)
  const rises = child.priority > node.priority
  if (onLeft) node.left = rises ? child.right : child
  else node.right = rises ? child.left : child
  refresh(node)
  if (!rises) return node
  if (onLeft) child.right = node
  else child.left = node
  return refresh(child)
}

function join<Owner>(left: Node<Owner>, right: Node<Owner>): Node<Owner> {
  if (!left || !right) return left ?? right
  if (left.priority > right.priority) {
    left.right = join(left.right, right)
    return refresh(left)
  }
  right.left = join(left, right.left)
  return refresh(right)
}

function remove<Owner>(node: Hold<Owner>, hold: Hold<Owner>): Node<Owner> {
  if (node === hold) return join(node.left, node.right)
  if (precedes(hold, node)) node.left = remove(node.left!, hold)
  else node.right = remove(node.right!, hold)
  return refresh(node)
}

function newest<Owner>(node: Node<Owner>, from: string, end: string, best: Node<Owner>): Node<Owner> {
  if (!node || node.maxEnd <= from || node.maxOrder <= (best?.order ?? 0)) return best
  if (node.from >= end) return newest(node.left, from, end, best)
  if (node.end > from && node.order > (best?.order ?? 0)) best = node
  const leftFirst = (node.left?.maxOrder ?? 0) > (node.right?.maxOrder ?? 0)
  best = newest(leftFirst ? node.left : node.right, from, end, best)
  return newest(leftFirst ? node.right : node.left, from, end, best)
}

/** Owners that a search has found. It stops once there are more than `most`. */
export interface Found<Owner> {
  readonly owners: Owner[]
  most: number
}

export const isOverfull = (found: Found<unknown>): boolean => found.owners.length > found.most

function collect<Owner>(
  node: Node<Owner>,
  from: string,
  end: string,
  order: number,
  found: Found<Owner>,
): void {
  if (!node || node.maxEnd <= from || node.maxOrder <= order || isOverfull(found)) return
  collect(node.left, from, end, order, found)
  if (node.from >= end) return
  if (node.end > from && node.order > order) found.owners.push(node.owner)
  collect(node.right, from, end, order, found)
}

function pick<Owner>(
  node: Node<Owner>,
  from: string,
  end: string,
  order: number,
  best: Node<Owner>,
): Node<Owner> {
  if (!node || node.maxEnd <= from || node.minOrder >= order) return best
  if (best && node.priority <= best.priority) return best
  if (node.from >= end) return pick(node.left, from, end, order, best)
  if (node.end > from && node.order < order) return node
  return pick(node.right, from, end, order, pick(node.left, from, end, order, best))
}

/** An interval tree, balanced as a treap, that can also be searched by age. */
export class SpanTree<Owner> {
  private root: Node<Owner>

  get isEmpty(): boolean {
    return !this.root
  }

  add(hold: Hold<Owner>): void {
    hold.priority = priorityOf(hold)
    this.root = insert(this.root, hold)
  }

  remove(hold: Hold<Owner>): void {
    this.root = remove(this.root!, hold)
    hold.left = hold.right = undefined
  }

  /** The newest hold that overlaps the span, or `best` if that is newer. */
  newest(from: string, end: string, best: Node<Owner>): Node<Owner> {
    return newest(this.root, from, end, best)
  }

  /** Adds to `found` the owners of the holds that overlap the span and are newer than `order`. */
  collect(from: string, end: string, order: number, found: Found<Owner>): void {
    collect(this.root, from, end, order, found)
  }

  /** Of `best` and the holds that overlap the span and are older than `order`, the one with the highest priority. */
  pick(from: string, end: string, order: number, best: Node<Owner>): Node<Owner> {
    return pick(this.root, from, end, order, best)
  }
}

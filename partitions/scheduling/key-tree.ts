import { drawFor, type Found, type Hold, isOverfull } from './hold.js'

type Node<Owner> = Hold<Owner> | undefined

const precedes = (a: Hold<unknown>, b: Hold<unknown>): boolean =>
  a.from === b.from ? a.order < b.order : a.from < b.from

function refresh<Owner>(node: Hold<Owner>): Hold<Owner> {
  const { left, right } = node
  node.maxEnd = left && left.maxEnd > node.end ? left.maxEnd : node.end
  if (right && right.maxEnd > node.maxEnd) node.maxEnd = right.maxEnd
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

/**
 * Holds on single keys, in a treap that can also be searched by age. Not for ranges: a subtree's greatest `end` and
 * greatest `order` could then belong to different holds, and a search could skip nothing.
 */
export class KeyTree<Owner> {
  private root: Node<Owner>

  add(hold: Hold<Owner>): void {
    hold.priority = drawFor(hold, 0)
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
}

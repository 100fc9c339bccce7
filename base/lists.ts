/** An array that grows from empty takes room for seventeen items, and most lists here hold one or two. */

export const NONE: readonly never[] = []

/** Only so many are reserved ahead, since a count that comes from a peer may be a lie. */
const MAX_RESERVED = 16

/** An array in which the caller will set places 0 to `count - 1`, in order. */
export const listFor = <T>(count: number): T[] => (count <= MAX_RESERVED ? new Array<T>(count) : [])

/** Like `push`, but the first two items make a new array of just their size. */
export function appended<T>(items: T[] | undefined, item: T): T[] {
  if (!items) return [item]
  if (items.length === 1) return [items[0]!, item]
  items.push(item)
  return items
}

/** Adds to the list under a key, which it starts if there is none. */
export function append<K, V>(lists: Map<K, V[]>, key: K, value: V): void {
  const list = lists.get(key)
  if (list) list.push(value)
  else lists.set(key, [value])
}

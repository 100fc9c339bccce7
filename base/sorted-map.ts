import library from 'sorted-btree'

// The library is CommonJS. Node hands over its exports object, and bundlers the class itself.
const BTree = (library.default as typeof library.default | undefined) ?? (library as never)

export type SortedMap<V> = InstanceType<typeof library.default<string, V>>

export const compareText = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0)

/** Whether a scan in this direction reaches `a` before `b`. */
export const comesFirst = (a: string, b: string, reverse: boolean): boolean => (reverse ? a > b : a < b)

export const sortedMap = <V>(): SortedMap<V> => new BTree<string, V>(undefined, compareText)

/** The place of the first of the sorted `keys` that is not below `key`. */
export function lowerBound(keys: readonly string[], key: string): number {
  let low = 0
  for (let high = keys.length; low < high;) {
    const middle = (low + high) >>> 1
    if (keys[middle]! < key) low = middle + 1
    else high = middle
  }
  return low
}

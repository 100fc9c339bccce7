/** Work that reports by callback, which a simulation can drive without ever yielding to the event loop. */
import type { ByzgroveError } from '../base/index.js'

/** Exactly one of these is called, once. */
export interface Listener<T> {
  resolve(value: T): void
  reject(error: ByzgroveError): void
}

export const promised = <T>(start: (listener: Listener<T>) => void): Promise<T> =>
  new Promise((resolve, reject) => start({ resolve, reject }))

/** Starts work on every item at once, and gives the results in the items' order, or else the first error. */
export function forAll<Item, T>(
  items: readonly Item[],
  start: (item: Item, listener: Listener<T>) => void,
  listener: Listener<T[]>,
): void {
  const results: T[] = []
  let waiting = items.length
  let hasFailed = false
  if (waiting === 0) return listener.resolve(results)
  for (const [place, item] of items.entries()) {
    start(item, {
      resolve(result) {
        results[place] = result
        if (--waiting === 0) listener.resolve(results)
      },
      reject(error) {
        if (hasFailed) return
        hasFailed = true
        listener.reject(error)
      },
    })
  }
}

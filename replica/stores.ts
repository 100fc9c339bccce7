/** What a replica adds to the stores that its host gives it. */
import type { Store } from '../base/index.js'
import { unguarded } from '../partitions/index.js'
import type { Context } from './context.js'

function adapted(store: Store, changes: Partial<Store>): Store {
  return {
    location: store.location,
    neverTears: store.neverTears,
    locationOf: (key) => store.locationOf?.(key) ?? store.location,
    get: (key) => store.get(key),
    keys: (from, to, limit) => store.keys(from, to, limit),
    put: (key, value) => store.put(key, value),
    remove: (key) => store.remove(key),
    sync: (done) => store.sync(done),
    ...changes,
  }
}

/** A sync that ends after the replica has stopped calls nobody. */
export const silencedOnStop = (store: Store, context: Context): Store =>
  adapted(store, { sync: (done) => store.sync(() => context.run(done)) })

export const noticingSyncs = (store: Store, onSync: () => void): Store =>
  adapted(store, {
    sync(done) {
      onSync()
      store.sync(done)
    },
  })

/**
 * A command's body may read a key that is only on disk. Bodies are forbidden timers and the clock, and the
 * disk's own code needs both, so the ban is lifted for the length of the read.
 */
export const readableFromBodies = (store: Store): Store =>
  adapted(store, { get: (key) => unguarded(() => store.get(key)) })

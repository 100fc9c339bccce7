import type { WritableState } from '../../state/index.js'

/** The same state, with `before` told of each write just before it is made. */
export const watched = (state: WritableState, before: WritableState['set']): WritableState => ({
  get: (key) => state.get(key),
  scan: (from, to, reverse) => state.scan(from, to, reverse),
  set(key, value) {
    before(key, value)
    state.set(key, value)
  },
})

import { FRAME_PREFIX } from '../../bft/index.js'

/** One of a folder's stores. The journal is the part of its log whose keys start as a frame's do. */
export function storeIn(folder, which) {
  if (which !== 'journal') return folder[which]
  const { log } = folder
  return {
    get: (key) => log.get(FRAME_PREFIX + key),
    keys: (from, to, limit) =>
      log.keys(FRAME_PREFIX + from, FRAME_PREFIX + to, limit).map((key) => key.slice(FRAME_PREFIX.length)),
    put: (key, value) => log.put(FRAME_PREFIX + key, value),
    remove: (key) => log.remove(FRAME_PREFIX + key),
    sync: (done) => log.sync(done),
  }
}

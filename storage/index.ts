/**
 * The `Store` port: a locked data folder with a log and a state store, and a store in memory.
 * Values are opaque here and have no checksums, so callers add their own.
 */
export { type DataFolder, openDataFolder } from './data-folder.js'
export { diskError } from './errors.js'
export { FILES, hasIdentity, type Identity, readIdentity } from './identity.js'
export { MemoryStore } from './memory-store.js'
export { syncPath } from './sync-path.js'

/** Canonical bytes for messages and application values. */
export * from './bytes.js'
export * from './malformed.js'
export * from './schema.js'
export * from './slab.js'
export * from './value.js'

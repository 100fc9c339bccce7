/** Canonical bytes for messages and application values, and the errors every layer shares. */
export * from './bytes.js'
export * from './errors.js'
export * from './lists.js'
export * from './schema.js'
export * from './slab.js'
export * from './value.js'

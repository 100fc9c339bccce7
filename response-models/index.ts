/** How results come back: models A, B and C, and the interface that they and users' own models share. */
export * from './answers.js'
export * from './built-in.js'
export * from './model.js'
export * from './registry.js'

/** The client, free of I/O: sessions and retries (`connection.ts`), and the typed calls on top. */
export * from './reserved.js'
export { Connection, type ConnectionOptions } from './connection.js'
export * from './limits.js'
export * from './questions.js'
export * from './typed.js'
export type * from './types.js'

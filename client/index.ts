/** The client, free of I/O: sessions and retries (`connection.ts`), and the typed calls on top. */
export * from './admin.js'
export { Connection, type ConnectionOptions, MAX_PENDING_CALLS } from './connection.js'
export * from './typed.js'
export type * from './types.js'

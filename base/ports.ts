/** What replicas and clients need from the world. Production and the simulator each supply their own. */

/**
 * Whom a link leads to, as proved by its handshake. A replica's address is its public key. A client's
 * is `<public key>:<instance>`, where the instance is 32 hexadecimal digits that tell apart the
 * processes sharing one key.
 */
export type Address = string

export const INSTANCE_BYTES = 16
export const MAX_MESSAGE_BYTES = 8 * 1024 * 1024

export const clientAddress = (key: string, instance: string): Address => `${key}:${instance}`
export const keyOf = (address: Address): string => address.slice(0, 64)

/** Authenticated links that may lose messages. Whoever needs one to arrive sends it again. */
export interface Network {
  /** Queues a message and never throws. `bulk` traffic must not hold up the rest. */
  send(to: Address, message: Uint8Array, priority?: 'bulk'): void
  /** What is queued for this client and has yet to leave, or for all clients. */
  unsentBytes?(client?: Address): number
  /** The highest protocol level of a client's release, if it is connected. */
  levelOf?(client: Address): number | undefined
  /** Whether a client's release speaks this protocol level. If not, it is turned away and told why. */
  insistOn?(client: Address, level: number): boolean
}

/**
 * An ordered map on a disk. Reads see earlier writes at once. Until a `sync` that follows it has
 * finished, a write may be lost or cut short by a crash. Keys are short and ASCII.
 */
export interface Store {
  /** Names the file, for error messages. */
  readonly location: string
  /** True if a crash never cuts a value short, so that one that looks torn is damaged. */
  readonly neverTears?: boolean
  /** Names the file that holds a key, if the store has several. */
  locationOf?(key: string): string
  /** The caller may keep the bytes. */
  get(key: string): Uint8Array | undefined
  /** Up to `limit` keys in order, `to` excluded. Writes not yet synced may not show here. */
  keys(from: string, to: string, limit: number): string[]
  /** The caller must not change the bytes afterwards. */
  put(key: string, value: Uint8Array): void
  remove(key: string): void
  /** Calls `done` in a later turn, once all earlier writes are durable. Never, if the disk has failed. */
  sync(done: () => void): void
}

export type LogLevel = 'debug' | 'info' | 'warn' | 'error'
export type Log = (level: LogLevel, message: string, fields?: Record<string, unknown>) => void

export interface Clock {
  /** Whole milliseconds since 1970. */
  now(): number
  /** Runs `action` after the input that is already waiting has been handled. */
  defer(action: () => void): void
}

export type Cancel = () => void

/** A replica's, which must sometimes wait for less than a tick. */
export interface FineClock extends Clock {
  /** Defers `action` once `delayMs` have passed. If it is cancelled late, it may still run. */
  after(delayMs: number, action: () => void): Cancel
}

/** How often the host calls `tick()` on a replica or a client. */
export const TICK_MS = 50

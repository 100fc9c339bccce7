/**
 * The tables that Byzgrove keeps for itself. Their names hold a character that the application's cannot. Their rows lie
 * under ordinary keys, so they are placed, claimed, checkpointed and backed up as any others are.
 */
import { storedKey } from './routing/keys.js'

const MARK = '\x1f'

/** By the timer's id. */
export const TIMERS = storedKey(`${MARK}timers`, '')

/** The answers to calls with an idempotency key, by that key and the client's. */
export const ANSWERS = storedKey(`${MARK}answers`, '')

/** Its entries lie under their index keys. The two kinds have different forms, so a change of kind is another index. */
export const indexTableOf = (table: string, index: string, unique: boolean): string =>
  `${table}${MARK}${index}${unique ? MARK : ''}`

/** Under each row's key, the stored keys of that row's entries in all indexes. */
export const listingTableOf = (table: string): string => `${table}${MARK}`

/** The application's table that one of the two above belongs to. It gives any other as it is. */
export const tableBehind = (own: string): string => own.split(MARK, 1)[0]!

/** What the next starts with, for any snapshot. */
export const PASTS = `${MARK}snapshot `

/** Goes before the stored key of a row that has changed since a snapshot was taken, to give what the row then was. */
export const pastOf = (snapshot: number): string => `${PASTS}${snapshot} `

/** True of the timers, the answers and the pasts of snapshots. */
export const isGlobalTable = (stored: string): boolean => stored.charCodeAt(0) === MARK.charCodeAt(0)

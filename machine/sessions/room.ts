/** How a group's room for sessions and records of calls is given out. There is one way for each protocol level. */
import type { Limits } from '../../config/index.js'
import type { Run } from '../../wire/index.js'
import type { Session } from './session.js'
import type { Shares } from './shares.js'

export interface RoomHost {
  readonly limits: Limits
  /** Each session counts for 1 in one of these two. */
  readonly confirmed: Shares<Session>
  readonly unconfirmed: Shares<Session>
  /** Each session counts for its records of calls. */
  readonly calls: Shares<Session>
  close(session: Session): void
}

export interface Room {
  /** Whether a request whose calls find no room still counts as a use of its session. */
  readonly waitingIsUse: boolean
  mayOpen(): boolean
  /** Whether `grant` is sure to allow all of these calls. */
  hasRoomFor(session: Session, calls: Run): boolean
  /** How many of these calls, counted from the first, may be seen now. It may close sessions, even this one. */
  grant(session: Session, calls: Run, now: number): number
  /** A session has been opened or confirmed, or has taken calls. Closes others until the limits hold again. */
  trim(keeping: Session): void
}

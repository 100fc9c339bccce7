import type { PublicKey } from '../../crypto/index.js'
import type { Run } from '../../wire/index.js'
import type { Room, RoomHost } from './room.js'
import { byLastUse, countOf, type Session } from './session.js'
import type { Shares } from './shares.js'

/** A client repeats a request every 2 s or sooner. So after this long, it has its answers or has most likely gone. */
const QUIET_MS = 5000

/** Of one key's sessions, the one to close. One that has a call running goes last, since its answer would be lost. */
const leastMissed = (sessions: Session[]): Session =>
  sessions.reduce((a, b) => ((Number(a.running > 0) - Number(b.running > 0) || byLastUse(a, b)) < 0 ? a : b))

/**
 * Each key is sure of an equal share, and may use more while it is free. The limits on sessions hold for the confirmed
 * and the unconfirmed apart, so replayed openings cannot reach a session that is in use.
 */
export class SharedRoom implements Room {
  /** Otherwise sessions that each wait for the others' room would keep it for ever. */
  readonly waitingIsUse = false

  constructor(private readonly host: RoomHost) {}

  mayOpen(): boolean {
    return true
  }

  hasRoomFor(session: Session, calls: Run): boolean {
    const room = this.roomOf(session.key)
    return calls.count <= room || countOf(session.lacking(calls)) <= room
  }

  /** A key that has used up its room gets more only from its own quiet sessions. Its busy ones are waited for. */
  grant(session: Session, calls: Run, now: number): number {
    if (this.hasRoomFor(session, calls)) return calls.count
    const quiet = this.host.calls
      .itemsOf(session.key)
      .filter(({ running, lastUsed }) => running === 0 && now - lastUsed >= QUIET_MS)
    for (const other of quiet.sort(byLastUse)) {
      this.host.close(other)
      if (other === session) return 0
      if (this.hasRoomFor(session, calls)) return calls.count
    }
    let room = this.roomOf(session.key)
    if (room === 0) return 0
    for (const { first, count } of session.lacking(calls)) {
      if (count >= room) return first + room - calls.first
      room -= count
    }
    return calls.count
  }

  trim(keeping: Session): void {
    const { confirmed, unconfirmed, calls, limits } = this.host
    this.trimSessions(keeping.isConfirmed ? confirmed : unconfirmed, keeping)
    // The group is over its limit only if this key is within its share, and so another is beyond its own.
    while (calls.total > limits.calls)
      this.host.close(leastMissed(calls.itemsOf(calls.largest(keeping.key)!)))
  }

  /** How many more records of calls a key may have. */
  private roomOf(key: PublicKey): number {
    const { calls, limits } = this.host
    const held = calls.heldBy(key)
    const room = Math.max(limits.calls - calls.total, calls.shareOf(key, limits.calls) - held)
    return Math.max(0, Math.min(room, limits.callsPerKey - held))
  }

  private trimSessions(sessions: Shares<Session>, keeping: Session): void {
    const { limits } = this.host
    const { key } = keeping
    while (sessions.heldBy(key) > limits.sessionsPerKey || sessions.total > limits.sessions) {
      const held = sessions.heldBy(key)
      const rival = held > limits.sessionsPerKey ? undefined : sessions.largest(key)
      const loser = rival !== undefined && (held === 1 || sessions.heldBy(rival) > held) ? rival : key
      this.host.close(leastMissed(sessions.itemsOf(loser).filter((other) => other !== keeping)))
    }
  }
}

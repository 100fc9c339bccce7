import type { Run } from '../../wire/index.js'
import type { Room, RoomHost } from './room.js'
import { byLastUse, type Session } from './session.js'

/** As release 0.1.0 has it: a key that is over its own limits loses sessions, and a full group takes nothing more. */
export class FirstComeRoom implements Room {
  readonly waitingIsUse = true

  constructor(private readonly host: RoomHost) {}

  mayOpen(): boolean {
    const { confirmed, unconfirmed, limits } = this.host
    return confirmed.total + unconfirmed.total < limits.sessions
  }

  /** `trim` closes only other sessions, so this one must fit its key's limit by itself. */
  hasRoomFor(session: Session, { count }: Run): boolean {
    const { calls, limits } = this.host
    return calls.total + count <= limits.calls && session.calls.size + count <= limits.callsPerKey
  }

  grant(session: Session, calls: Run): number {
    return this.hasRoomFor(session, calls) ? calls.count : 0
  }

  trim(keeping: Session): void {
    const { confirmed, unconfirmed, calls, limits } = this.host
    const { key } = keeping
    const closeOneOf = (sessions: Session[]): void => {
      const others = sessions.filter((other) => other !== keeping)
      others.sort((a, b) => Number(a.isConfirmed) - Number(b.isConfirmed) || byLastUse(a, b))
      this.host.close(others[0]!)
    }
    while (confirmed.heldBy(key) + unconfirmed.heldBy(key) > limits.sessionsPerKey)
      closeOneOf([...confirmed.itemsOf(key), ...unconfirmed.itemsOf(key)])
    while (calls.heldBy(key) > limits.callsPerKey) closeOneOf(calls.itemsOf(key))
  }
}

/**
 * Notices twins: two live processes behind one replica's key.
 *
 * Each process names itself with random bytes in the greeting. A second name is usually just a restart, and what the
 * first process sent may still be arriving. So the test is one of order, with no clock. Pings carry a rising number,
 * which the pong repeats. If each of two processes answers a ping that was sent after the other had been seen, then
 * each was alive after the other began, and their lives overlap.
 *
 * Only links that have proved this one key count, so nobody can make another replica look like twins.
 */
import { LRUCache } from 'lru-cache'
import { MAX_PROCESSES, PROCESS_MEMORY_MS } from './limits.js'

/** A ping with this bit tells a replica that the sender has seen its twin. Release 0.1.0 just answers it. */
export const TWIN_FLAG = 2 ** 31

/** A link, as far as this file needs it. */
export interface Probed {
  /** The name of the process at the other end. Those of release 0.1.0 all have the empty one. */
  readonly process: string
  /** Its IP address. */
  readonly host: string
  ping(value: number): void
}

interface Sighting {
  readonly host: string
  /** The first round of pings after it was seen. */
  readonly since: number
  /** The latest round that it has answered. */
  answered: number
}

export class TwinWatch {
  private readonly sightings = new LRUCache<string, Sighting>({ max: MAX_PROCESSES, ttl: PROCESS_MEMORY_MS })
  private round = 0

  /** Starts a round of pings on the peer's links, of which one may just have been `added`. */
  probe(links: readonly Probed[], added?: Probed): void {
    // A process without a name cannot be told from an earlier one, as after an upgrade that was undone.
    if (added?.process === '') this.sightings.delete('')
    if (++this.round === TWIN_FLAG) {
      this.round = 1
      this.sightings.clear()
    }
    for (const link of links) {
      if (!this.sightings.has(link.process))
        this.sightings.set(link.process, { host: link.host, since: this.round, answered: 0 })
      link.ping(this.round)
    }
  }

  /** Gives the hosts of two processes if this pong shows them to be twins. The next finding takes fresh proof. */
  onPong(link: Probed, value: number): [string, string] | undefined {
    const one = this.sightings.get(link.process)
    if (!one || value > this.round || value <= one.answered) return undefined
    one.answered = value
    for (const other of this.sightings.values()) {
      if (other === one || one.answered < other.since || other.answered < one.since) continue
      this.sightings.clear()
      return [other.host, one.host]
    }
    return undefined
  }
}

/** What a group's members say of a session that is gone, and so what has become of its unanswered calls. */
import type { Committee, Tally } from '../crypto/index.js'
import type { Run } from '../wire/index.js'

/**
 * A member that knows which calls never ran says so, and then says only that the session is gone, for the sake of
 * older clients. The first message may be lost. So a member is taken to know nothing only after this many of the second.
 */
const BARE_WORDS = 3

/** `unknown`: it may have run. */
export type Fate = 'never-ran' | 'unknown'

export class Expiry {
  /** How often each member has said that the session is gone. */
  private readonly words: Tally<number>
  /** The calls that each member says never ran. */
  private readonly unseen: Tally<readonly Run[]>

  constructor(committee: Committee) {
    this.words = committee.tally()
    this.unseen = committee.tally()
  }

  /** Whether a correct member has said that the session is gone. */
  get isCertain(): boolean {
    return this.words.reaches('weakQuorum')
  }

  hear(member: number, unseen: readonly Run[] | undefined): void {
    const words = (this.words.get(member) ?? 0) + 1
    this.words.add(member, words)
    if (unseen) this.unseen.add(member, unseen)
    else if (words >= BARE_WORDS && !this.unseen.has(member)) this.unseen.add(member, [])
  }

  /**
   * Absent until f + 1 members agree, as the 2f + 1 correct ones must in the end. A correct member speaks from a log in
   * which the session has ended for good, so a copy of the request that is ordered later runs nothing.
   */
  fateOf(number: number): Fate | undefined {
    const holdsIt = (runs: readonly Run[]): boolean =>
      runs.some(({ first, count }) => first <= number && number - first < count)
    if (this.unseen.reaches('weakQuorum', holdsIt)) return 'never-ran'
    return this.unseen.reaches('weakQuorum', (runs) => !holdsIt(runs)) ? 'unknown' : undefined
  }
}

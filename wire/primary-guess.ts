import type { Committee, PublicKey, Tally } from '../crypto/index.js'
import type { Layout } from './layout.js'

/**
 * Where to send a group's mail first. A wrong guess costs only time, since whatever is not answered
 * goes to every member.
 */
export class PrimaryGuess {
  private place: number
  private doubted = false
  /** The members that last named another primary, and whom they named. */
  private readonly dissent: Tally<number>

  constructor(
    layout: Layout,
    private readonly committee: Committee,
  ) {
    this.place = layout.firstPrimaryOf(committee)
    this.dissent = committee.tally()
  }

  /** The presumed primary, or everyone if a member has named another since the last call. */
  targets(): readonly PublicKey[] {
    const { doubted, place } = this
    this.doubted = false
    return doubted ? this.committee.keys : this.committee.keys.slice(place, place + 1)
  }

  /** Takes one member's word, and says whether the guess has changed. */
  hear(member: number, primary: number): boolean {
    if (primary === this.place || primary >= this.committee.size) {
      this.dissent.delete(member)
      return false
    }
    this.dissent.add(member, primary)
    this.doubted = !this.dissent.reaches('weakQuorum', (named) => named === primary)
    if (this.doubted) return false
    this.place = primary
    this.dissent.clear()
    return true
  }
}

import type { PublicKey } from '../crypto/index.js'
import type { Lineup } from './layout.js'

/**
 * Where to send a group's mail first. A wrong guess costs only time, since whatever is not answered
 * goes to every member.
 */
export class PrimaryGuess {
  private place: number
  private doubted = false
  /** The members that last named another primary, and whom they named. */
  private readonly dissent = new Map<number, number>()

  constructor(private readonly lineup: Lineup) {
    this.place = lineup.firstPrimary
  }

  /** The presumed primary, or everyone if a member has named another since the last call. */
  targets(): readonly PublicKey[] {
    const { doubted, place } = this
    this.doubted = false
    return doubted ? this.lineup.keys : this.lineup.keys.slice(place, place + 1)
  }

  /** Takes one member's word, and says whether the guess has changed. */
  hear(member: number, primary: number): boolean {
    const { committee } = this.lineup
    if (primary === this.place || primary >= committee.size) {
      this.dissent.delete(member)
      return false
    }
    this.dissent.set(member, primary)
    const agreeing = [...this.dissent.values()].filter((named) => named === primary)
    this.doubted = !committee.hasWitness({ size: agreeing.length })
    if (this.doubted) return false
    this.place = primary
    this.dissent.clear()
    return true
  }
}

import type { Committee, PublicKey, Tally } from '../crypto/index.js'
import type { Layout } from './layout.js'

/** A primary that is late again within `forgiven` is distrusted, at `first` and then for twice as long each time. */
const DISTRUST_TICKS = { forgiven: 200, first: 200, most: 1200 } as const
const NO_DISTRUST = { sinceTick: -Infinity, ticks: 0 }

/**
 * Where to send a group's mail first. A wrong guess costs only time, since whatever is not answered goes to every
 * member. A faulty primary could make all mail wait for that, and its backups cannot blame it, since they see the same
 * when a faulty sender leaves it out. So the sender itself stops relying on it.
 */
export class PrimaryGuess {
  private place: number
  private doubted = false
  private ticks = 0
  private distrust = NO_DISTRUST
  /** The members that last named another primary, and whom they named. */
  private readonly dissent: Tally<number>

  constructor(
    layout: Layout,
    private readonly committee: Committee,
  ) {
    this.place = layout.firstPrimaryOf(committee)
    this.dissent = committee.tally()
  }

  tick(): void {
    this.ticks++
  }

  /**
   * Something has waited this long, and now goes to every member. Says whether that begins a time of distrust. All
   * that one stall makes late counts once.
   */
  onLate(waitedTicks: number): boolean {
    const { forgiven, first, most } = DISTRUST_TICKS
    if (this.trustedTicks < 0 || this.ticks - waitedTicks < this.distrust.sinceTick) return false
    const ticks = this.trustedTicks > forgiven ? 0 : Math.min(Math.max(2 * this.distrust.ticks, first), most)
    this.distrust = { sinceTick: this.ticks, ticks }
    return ticks > 0
  }

  /** The presumed primary, or everyone if it is distrusted or a member has named another since the last call. */
  targets(): readonly PublicKey[] {
    const { doubted, place } = this
    this.doubted = false
    return doubted || this.trustedTicks < 0
      ? this.committee.keys
      : this.committee.keys.slice(place, place + 1)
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
    this.distrust = NO_DISTRUST
    return true
  }

  /** Since the last time of distrust ended. */
  private get trustedTicks(): number {
    return this.ticks - this.distrust.sinceTick - this.distrust.ticks
  }
}

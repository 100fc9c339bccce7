import type { Committee, PublicKey, Tally } from '../crypto/index.js'
import type { Layout } from './layout.js'

/** A primary that is late is distrusted for `first`, and eight times as long at each relapse within `most`. */
const DISTRUST_TICKS = { first: 20, most: 1280 } as const
const IMPATIENT_BYTES = 16 * 1024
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
  /** The members that have redirected since something was last repeated. */
  private unordered: Tally | undefined
  /** The members that last named another primary, and whom they named. */
  private readonly dissent: Tally<number>

  constructor(
    layout: Layout,
    private readonly committee: Committee,
  ) {
    this.place = layout.firstPrimaryOf(committee)
    this.dissent = committee.tally()
  }

  get isDistrusted(): boolean {
    return this.trustedTicks < 0
  }

  /**
   * Whether to repeat this much without the usual patience. The primary's own stalls have taught the sender that, and
   * it must not profit from them. But more may be late only because the link is slow.
   */
  isImpatientFor(bytes: number): boolean {
    return this.isRecentlyDistrusted && bytes <= IMPATIENT_BYTES
  }

  tick(): void {
    this.ticks++
  }

  /** Something has waited this long, and now goes to every member. All that one stall makes late counts once. */
  onRepeated(waitedTicks: number): void {
    if (!this.isDistrusted && this.ticks - waitedTicks >= this.distrust.sinceTick)
      this.unordered = this.committee.tally()
  }

  /**
   * A backup redirects only what it has not seen ordered. Without that word from enough of them, it may just be the
   * answer that is slow. Says whether this begins a time of distrust.
   */
  onRedirect(member: number): boolean {
    if (!this.unordered?.add(member).reaches('weakQuorum')) return false
    const { first, most } = DISTRUST_TICKS
    const ticks = this.isRecentlyDistrusted ? Math.min(8 * this.distrust.ticks, most) : first
    this.distrust = { sinceTick: this.ticks, ticks }
    this.unordered = undefined
    return true
  }

  /** The presumed primary, or everyone if it is distrusted or a member has named another since the last call. */
  targets(): readonly PublicKey[] {
    const { doubted, place } = this
    this.doubted = false
    return doubted || this.isDistrusted ? this.committee.keys : this.committee.keys.slice(place, place + 1)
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
    this.unordered = undefined
    return true
  }

  private get isRecentlyDistrusted(): boolean {
    return this.trustedTicks <= DISTRUST_TICKS.most
  }

  /** Since the last time of distrust ended. */
  private get trustedTicks(): number {
    return this.ticks - this.distrust.sinceTick - this.distrust.ticks
  }
}

/**
 * When a prepared replica holds its commit back, in the hope that every member's prepare will make it needless.
 *
 * That saves a round if all are prompt, and wastes time if one is slow, dead or faulty. So it keeps a balance: each
 * batch adds the round that there was to save, and takes off the wait for the last prepare. A commit is held only after a
 * unanimous batch and while the balance is not negative, so nobody can make a group wait for much more than it has saved.
 * Safety depends on nothing here.
 */
import type { Core, Slot } from './core.js'
import { HELD_COMMIT_TICKS, UNANIMITY_BALANCE_MS } from './limits.js'
import type { Ballot } from './messages.js'

export class Unanimity {
  private wasUnanimous = false
  private balanceMs = 0
  /** The undecided slots whose commits are held, and the tick at which each was prepared. */
  private readonly held = new Map<Slot, number>()

  constructor(
    private readonly core: Core,
    private readonly commit: (slot: Slot, ballot: Ballot) => void,
  ) {}

  onPrepared(slot: Slot, ballot: Ballot): void {
    slot.waitsSinceMs = this.core.host.now()
    slot.isCommitHeld = this.wasUnanimous && this.balanceMs >= 0
    if (slot.isCommitHeld) this.held.set(slot, this.core.ticks)
    else this.commit(slot, ballot)
  }

  /** The wait for this replica's own disk is no other member's doing. */
  onSynced(slot: Slot): void {
    if (slot.waitsSinceMs !== undefined) slot.waitsSinceMs = this.core.host.now()
  }

  onDecided(slot: Slot, isUnanimous: boolean): void {
    this.wasUnanimous = isUnanimous
    this.held.delete(slot)
    const { least, most } = UNANIMITY_BALANCE_MS
    this.balanceMs = Math.min(Math.max(this.balanceMs + this.gainOf(slot), least), most)
    for (const [peer] of slot.votes.commit) this.help(slot, peer)
  }

  /** A peer that commits has missed a prepare or stopped waiting. It may need the commit that was never cast here. */
  help(slot: Slot, peer: number): void {
    if (!slot.isCommitHeld || peer === this.core.place || slot.helped?.has(peer)) return
    slot.helped = (slot.helped ?? new Set<number>()).add(peer)
    this.core.host.send([peer], { kind: 'decision', certificate: slot.decision! })
  }

  /** Casts the commits that have waited for too long. */
  tick(): void {
    for (const [slot, sinceTick] of this.held) {
      if (this.core.ticks - sinceTick < HELD_COMMIT_TICKS && this.balanceMs + this.gainOf(slot) >= 0) continue
      this.held.delete(slot)
      this.wasUnanimous = slot.isCommitHeld = false
      this.core.host.onEvent('commit-released')
      this.commit(slot, slot.prepared!)
    }
  }

  /** A primary's first round spans two, its own sync and its backups'. */
  private gainOf({ acceptedAtMs, waitsSinceMs }: Slot): number {
    const { host, primary, place } = this.core
    if (!host.decidesInTwoSteps || waitsSinceMs === undefined) return 0
    return (waitsSinceMs - acceptedAtMs) / (primary === place ? 2 : 1) - (host.now() - waitsSinceMs)
  }
}

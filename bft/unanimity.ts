/**
 * When a prepared replica holds its commit back, in the hope that every member's prepare will make it needless.
 *
 * That saves a round if all are prompt, and wastes time if one is slow, dead or faulty. So it keeps a balance: each
 * batch adds the round that there was to save, and takes off the wait for the last prepare. A commit is held only after a
 * unanimous batch, for no more than about two rounds, and only for as long as the balance can pay. So nobody can make a
 * group wait for much more than it has saved. Safety depends on nothing here.
 */
import type { Core, Slot } from './core.js'
import { HELD_COMMIT, UNANIMITY_BALANCE_MS } from './limits.js'
import type { Ballot } from './messages.js'

export class Unanimity {
  private wasUnanimous = false
  private balanceMs = 0
  /** The last position at which each peer committed while this replica did not. */
  private readonly neededHelpAt = new Map<number, number>()

  constructor(
    private readonly core: Core,
    private readonly commit: (slot: Slot, ballot: Ballot) => void,
  ) {}

  onPrepared(slot: Slot, ballot: Ballot): void {
    slot.isCommitHeld = slot.isFirm && this.wasUnanimous && this.balanceMs >= 0
    if (!slot.isCommitHeld) this.commit(slot, ballot)
    this.startWaiting(slot)
  }

  /** The wait for others begins once a slot is both prepared and synced. */
  startWaiting(slot: Slot): void {
    const { host } = this.core
    const { prepared, synced } = slot
    if (!prepared || prepared.view !== synced?.view || slot.decision) return
    slot.waitsSinceMs = host.now()
    if (!slot.isCommitHeld) return
    const { rounds, slackMs, mostMs } = HELD_COMMIT
    const roundMs = this.roundOf(slot)
    const limitMs = Math.min(this.balanceMs + roundMs, rounds * roundMs + slackMs, mostMs)
    slot.cancelRelease = host.after(Math.max(1, limitMs), () => this.release(slot, prepared))
  }

  onDecided(slot: Slot, isUnanimous: boolean): void {
    const { least, most } = UNANIMITY_BALANCE_MS
    const { position, waitsSinceMs, votes } = slot
    slot.cancelRelease?.()
    slot.cancelRelease = undefined
    this.wasUnanimous = isUnanimous
    const gainMs = waitsSinceMs === undefined ? 0 : this.roundOf(slot) - (this.core.host.now() - waitsSinceMs)
    this.balanceMs = Math.min(Math.max(this.balanceMs + gainMs, least), most)
    for (const [peer] of votes.commit) this.onCommit(slot, peer)
    // A faulty member may keep its prepares from one peer. To wait for that one's commit each time would cost it a step.
    for (const [peer, at] of this.neededHelpAt) if (position === at + 1) this.help(slot, peer)
  }

  /** A peer that commits has missed a prepare or stopped waiting. It may need the commit that was never cast here. */
  onCommit(slot: Slot, peer: number): void {
    if (!slot.isCommitHeld) return
    this.neededHelpAt.set(peer, Math.max(slot.position, this.neededHelpAt.get(peer) ?? 0))
    this.help(slot, peer)
  }

  private help(slot: Slot, peer: number): void {
    if (!slot.isCommitHeld || peer === this.core.place || slot.helped?.has(peer)) return
    slot.helped = (slot.helped ?? new Set<number>()).add(peer)
    this.core.host.send([peer], { kind: 'decision', certificate: slot.decision! })
  }

  private release(slot: Slot, ballot: Ballot): void {
    if (slot.decision || slot.prepared !== ballot) return
    this.wasUnanimous = slot.isCommitHeld = false
    // A faulty member may be prompt for this replica alone, so that what seemed saved was not.
    this.balanceMs -=
      HELD_COMMIT.penalty * Math.max(0, this.core.host.now() - (slot.waitsSinceMs ?? Infinity))
    this.core.host.onEvent('commit-released')
    this.commit(slot, ballot)
  }

  /** What a round of commits would take, to judge by the round of prepares. A primary's spans two, with its own sync. */
  private roundOf({ acceptedAtMs, waitsSinceMs }: Slot): number {
    const { primary, place } = this.core
    return Math.max(0, waitsSinceMs! - acceptedAtMs) / (primary === place ? 2 : 1)
  }
}

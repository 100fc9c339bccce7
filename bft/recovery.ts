/**
 * Brings back a replica that has lost its votes. It counts among the f faults, and stays silent until
 * nothing it may have signed can matter.
 *
 * Positions: it voted at most a lookahead past a decided position. A quorum voted for that position
 * inside their watermarks, and one of those is correct and among any quorum that reports afresh. So
 * a stable checkpoint past the highest reported window, plus the lookahead, is past every lost vote.
 *
 * Views: it left a view only once a quorum had wished to, and wishes are durable. It must not vote in
 * a view that it has promised to leave.
 */
import { equalBytes, NO_BYTES } from '../codec/index.js'
import type { Tally } from '../crypto/index.js'
import type { Checkpoints } from './checkpoints.js'
import type { Core } from './core.js'
import { HEARTBEAT_TICKS, LOOKAHEAD_BATCHES } from './limits.js'
import type { MessageOf } from './messages.js'
import type { Views } from './views.js'

export class Recovery {
  /** The stable position to wait for, or 0 until a quorum has reported. */
  target = 0
  private readonly wishes: Tally<number>
  /** Empty batches that each peer may still ask for. A faulty one is soon down to one a tick. */
  private readonly allowances = new Map<number, number>()
  private readonly answeredAtTick = new Map<number, number>()

  constructor(
    private readonly core: Core,
    private readonly checkpoints: Checkpoints,
    private readonly views: Views,
  ) {
    this.wishes = core.host.committee.tally()
  }

  /** Says whether the replica has just become a voter again. */
  tick(): boolean {
    const { core } = this
    for (const [peer, left] of this.allowances) {
      if (left + 1 < this.fullAllowance) this.allowances.set(peer, left + 1)
      else this.allowances.delete(peer)
    }
    if (core.voter) return false
    const silent = core.others.filter((peer) => !this.wishes.has(peer))
    if (core.ticks % HEARTBEAT_TICKS === 1)
      core.host.send(silent, { kind: 'recover', nonce: core.host.nonce })
    if (this.target === 0 || core.low < this.target) return false
    if (!core.active || core.primary === core.place) return false
    if (core.view < this.highestViewLeftFor()) {
      // Those who wish for that view may be too few to bring it about without this replica.
      this.views.suspect()
      return false
    }
    core.voter = true
    // The right to vote must not reach the disk before the checkpoint and the view that it rests on.
    core.host.journal.afterSync(() => core.host.journal.becomeVoter())
    core.host.onEvent('recovery-finished')
    return true
  }

  onRecover(from: number, { nonce }: MessageOf<'recover'>): void {
    const { core } = this
    if (!core.voter || this.answeredAtTick.get(from) === core.ticks) return
    this.answeredAtTick.set(from, core.ticks)
    core.sendDurably([from], { kind: 'horizon', nonce, wish: this.views.wish, stable: core.stable })
  }

  onHorizon(from: number, { nonce, wish, stable }: MessageOf<'horizon'>): void {
    const { core } = this
    if (core.voter || !equalBytes(nonce, core.host.nonce) || this.wishes.has(from)) return
    if (stable && !this.checkpoints.offer(stable)) return
    this.wishes.add(from, wish)
    if (this.target === 0 && this.wishes.reaches('quorum')) this.target = this.horizon
  }

  /** Submits an empty entry while a peer waits for the log to move. It is timed like any other. */
  assist(): void {
    const { core } = this
    for (const [peer, { recoveringTo }] of core.statuses) {
      if (recoveringTo === undefined || recoveringTo <= core.low || recoveringTo > this.horizon) continue
      const left = this.allowances.get(peer) ?? this.fullAllowance
      if (left === 0) continue
      this.allowances.set(peer, left - 1)
      const wanted = (): boolean => recoveringTo > core.low
      return core.pool.add({ bytes: NO_BYTES, source: 'recovery', reserved: true, wanted })
    }
  }

  /** No vote cast by those who share this replica's stable checkpoint lies beyond here. */
  private get horizon(): number {
    return this.core.low + this.core.window + LOOKAHEAD_BATCHES
  }

  private get fullAllowance(): number {
    return 4 * (this.core.window + LOOKAHEAD_BATCHES)
  }

  /** Of a quorum that wished for a view, this many have reported and are not among the other faults. */
  private highestViewLeftFor(): number {
    const { quorum, size, membership } = this.core.host.committee
    const rank = this.wishes.size + quorum - size - Math.max(membership.f - 1, 0)
    return this.wishes.ranked(rank, (wish) => wish)
  }
}

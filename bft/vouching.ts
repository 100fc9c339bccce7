/**
 * Shares out the checking of clients' signatures (after Mir-BFT). The primary checks every entry of a batch, each backup a
 * rotating share, and each says which it found good. An entry that f + 1 vouch for is good, since one of them is correct.
 *
 * No vote implies a vouch, and nothing waits for one. A replica that lacks them checks the entry itself as it applies it.
 */
import { equalBytes } from '../codec/index.js'
import type { Core, Slot } from './core.js'
import { VOUCH_TICKS } from './limits.js'
import type { MessageOf } from './messages.js'
import type { PooledEntry } from './pool.js'

const isIn = (good: Uint8Array, index: number): boolean => ((good[index >> 3] ?? 0) & (1 << (index & 7))) > 0

export class Vouching {
  constructor(private readonly core: Core) {}

  /** Checks this replica's share of the batch that it has just accepted. */
  vouch(slot: Slot, entries: readonly Pick<PooledEntry, 'bytes' | 'own'>[]): void {
    const { core } = this
    const { position, digest } = slot.accepted!
    if (!core.host.checkEntry || core.others.length === 0) return
    const good = new Uint8Array(Math.ceil(entries.length / 8))
    // A bad entry is checked again when it is applied, so going on after one would make junk cost more than it must.
    let hasMetBad = false
    for (const [index, { bytes, own }] of entries.entries()) {
      if (!own && (hasMetBad || !this.isInShare(position + index))) continue
      const finding = core.host.checkEntry(bytes, own)
      if (finding === 'good') good[index >> 3]! |= 1 << (index & 7)
      hasMetBad ||= finding === 'bad'
    }
    if (!good.some((bits) => bits > 0)) return
    slot.vouches.add(core.place, { digest, good, atTick: core.ticks })
    core.sendDurably(core.others, { kind: 'vouch', position, digest, good })
  }

  onVouch(from: number, { position, digest, good }: MessageOf<'vouch'>): void {
    const { core } = this
    if (!core.host.checkEntry || position > core.lastVotable) return
    const slot = position > core.frontier ? core.slot(position) : core.slots.get(position)
    slot?.vouches.add(from, { digest, good, atTick: core.ticks })
  }

  /** Whether each entry of a decided batch is known to be good. Vouches far apart in time may be of two members that were each faulty then. */
  findingsIn(slot: Slot): (index: number) => boolean {
    const vouches = slot.vouches.where(
      ({ digest, atTick }) =>
        equalBytes(digest, slot.decision!.digest) && Math.abs(atTick - slot.acceptedAtTick) <= VOUCH_TICKS,
    )
    const own = vouches.get(this.core.place)
    return (index) =>
      (own !== undefined && isIn(own.good, index)) ||
      vouches.reaches('weakQuorum', ({ good }) => isIn(good, index))
  }

  /** Each turn falls to the primary and to f backups in a row. */
  private isInShare(turn: number): boolean {
    const { place, primary, host } = this.core
    const { size, membership } = host.committee
    const backup = (place - primary - 1 + size) % size
    return place === primary || (turn + backup) % (size - 1) < membership.f
  }
}

/** Says why a group is making no progress, as far as one member can tell. */
import { TICK_MS } from '../../base/index.js'
import type { Stall } from '../../wire/index.js'
import { describeStuck } from '../runs/supervisor.js'
import { type Comparing, describeDifferences } from './comparing.js'
import type { HealthHost } from './host.js'
import { needsRuling, type Voiding } from './voiding.js'

/** How long each of these may last before it is a stall. */
export const PATIENCE_TICKS = { body: 100, silence: 100, ordering: 100, window: 60, checkpoint: 600 } as const

const seconds = (ticks: number): number => Math.floor((ticks * TICK_MS) / 1000)

export class Stalls {
  current: Stall | undefined
  private readonly heardAtTick: number[]
  private decided = 0
  /** For how long entries have waited, or the window has been full, with nothing decided. */
  private waitingTicks = 0
  private stable = 0
  /** For how long this replica has had a checkpoint that is not stable, with no other becoming so. */
  private unstableTicks = 0

  constructor(
    private readonly host: HealthHost,
    private readonly voiding: Voiding,
    private readonly comparing: Comparing,
  ) {
    this.heardAtTick = host.committee.keys.map(() => host.context.ticks)
  }

  onHeard(member: number): void {
    this.heardAtTick[member] = this.host.context.ticks
  }

  tick(): void {
    const { context, consensus, applier } = this.host
    const { decided, isWindowFull, sizes } = consensus
    const stable = consensus.stable?.position ?? 0
    this.waitingTicks =
      decided === this.decided && (isWindowFull || sizes.pool > 0) ? this.waitingTicks + 1 : 0
    this.unstableTicks =
      stable === this.stable && (applier.latestOwn?.position ?? 0) > stable ? this.unstableTicks + 1 : 0
    ;[this.decided, this.stable] = [decided, stable]
    const [before, now] = [this.current, this.find()]
    this.current = now
    if (now && now.reason !== before?.reason)
      context.note('error', 'stalled', now.message, { reason: now.reason })
    else if (before && !now) context.note('info', 'stall-ended', 'The group is making progress again')
  }

  /** Causes come before their effects. */
  private find(): Stall | undefined {
    return (
      this.stuckBody() ??
      this.stuckPeers() ??
      this.diverged() ??
      this.noQuorum() ??
      this.noCheckpoint() ??
      this.notOrdering()
    )
  }

  private stuckBody(): Stall | undefined {
    const { supervisor, applier } = this.host
    const [stuck] = supervisor.stuck
    const stall = (message: string): Stall => ({ reason: 'stuck-body', message })
    if (stuck && !stuck.isVoidable)
      return stall(`${describeStuck(stuck)}. At protocol level 1 it cannot be voided`)
    if (stuck && needsRuling(stuck))
      return stall(`${describeStuck(stuck)}. Only the administrators can void it`)
    if (stuck) {
      const missing = this.voiding.missingFor(stuck).join(', ')
      return stall(`${describeStuck(stuck)}${missing && `. To void it takes the word of ${missing} too`}`)
    }
    const slowest = applier.machine?.slowest
    if (!slowest || slowest.ticks < PATIENCE_TICKS.body) return undefined
    const { command, position } = slowest.run
    return stall(`${command}, at position ${position}, has been running for ${seconds(slowest.ticks)} s`)
  }

  private stuckPeers(): Stall | undefined {
    const { size, quorum, membership } = this.host.committee
    const { stuckPeers } = this.voiding
    if (size - stuckPeers.size >= quorum) return undefined
    const ids = [...stuckPeers].map(([member]) => membership.replicas[member]!.id).sort()
    const position = Math.min(...stuckPeers.values())
    return {
      reason: 'stuck-body',
      message: `A command at position ${position} does not finish at ${ids.join(', ')}`,
    }
  }

  private diverged(): Stall | undefined {
    const { divergedAt, differences } = this.comparing
    if (divergedAt === undefined) return undefined
    return { reason: 'diverged', message: describeDifferences(differences).join('. ') }
  }

  private noQuorum(): Stall | undefined {
    const { context, committee, place } = this.host
    const isSilent = (member: number): boolean =>
      member !== place && context.ticks - this.heardAtTick[member]! >= PATIENCE_TICKS.silence
    const silent = committee.membership.replicas.filter((_, member) => isSilent(member))
    if (committee.size - silent.length >= committee.quorum) return undefined
    return { reason: 'no-quorum', message: `Nothing is heard from ${silent.map(({ id }) => id).join(', ')}` }
  }

  private noCheckpoint(): Stall | undefined {
    const { consensus, committee, applier } = this.host
    const own = applier.latestOwn
    if (!own || this.unstableTicks === 0) return undefined
    const differing = consensus.dissentersFrom(own).map((member) => committee.membership.replicas[member]!.id)
    const isHopeless = committee.size - differing.length < committee.quorum
    if (!isHopeless && this.unstableTicks < PATIENCE_TICKS.checkpoint) return undefined
    const sentences = [
      `No quorum has signed the checkpoint at position ${own.position}`,
      ...(differing.length > 0 ? [`The state of ${differing.join(', ')} differs from this replica's`] : []),
      ...describeDifferences(this.comparing.differences),
    ]
    return { reason: 'no-checkpoint-quorum', message: sentences.join('. ') }
  }

  private notOrdering(): Stall | undefined {
    const { isWindowFull, decided } = this.host.consensus
    if (this.waitingTicks < PATIENCE_TICKS[isWindowFull ? 'window' : 'ordering']) return undefined
    if (isWindowFull) {
      const message = `The log is full at position ${decided}, and waits for a checkpoint after ${this.stable}`
      return { reason: 'window-full', message }
    }
    const message = `Entries are waiting, and nothing has been ordered for ${seconds(this.waitingTicks)} s`
    return { reason: 'not-ordering', message }
  }
}

import { type Address, keyOf, Quota } from '../../base/index.js'
import type { Checkpoint, Consensus, ConsensusMessage } from '../../bft/index.js'
import { equalBytes, toHex, tryDecode } from '../../codec/index.js'
import { faultOfSignatures } from '../../machine/index.js'
import {
  isRuling,
  MAX_STUCK_RUNS,
  type MessageOf,
  type ReplicaReport,
  rulesAt,
  signedChangeCodec,
  type StuckReport,
} from '../../wire/index.js'
import { Comparing } from './comparing.js'
import type { HealthHost } from './host.js'
import { PATIENCE_TICKS, Stalls } from './stalls.js'
import { Voiding } from './voiding.js'

export type HealthReport = Pick<ReplicaReport, 'stall' | 'stuck' | 'differences' | 'unstable'>

type Choice = Pick<Checkpoint, 'position' | 'summary'>

export const NOTHING_WRONG: HealthReport = { stuck: [], differences: [] }

/** A member's part, for one epoch, in finding out that its group is stuck, and in the ways out. */
export class Health {
  readonly consensus: Consensus
  private readonly host: HealthHost
  private readonly voiding: Voiding
  private readonly comparing: Comparing
  private readonly stalls: Stalls
  /** Each costs signatures to check. */
  private readonly rulings = new Quota<string>(1)
  /** The latest state that the administrators have had this replica sign. */
  private chosen: Choice | undefined

  constructor(parts: Omit<HealthHost, 'place' | 'peers'>) {
    const { committee, context } = parts
    const place = committee.placeOf(context.keyring.publicKey)!
    const host = (this.host = { ...parts, place, peers: committee.keys.toSpliced(place, 1) })
    this.consensus = parts.consensus
    this.voiding = new Voiding(host)
    this.comparing = new Comparing(host)
    this.stalls = new Stalls(host, this.voiding, this.comparing)
  }

  /** Whether no quorum shares this replica's state, so that it should build nothing more on it. */
  get isDiverged(): boolean {
    return this.comparing.divergedAt !== undefined
  }

  /**
   * Whether a member has gone another way than the rest, and the log has yet to reach a checkpoint after that.
   * Only such a checkpoint can repair it, or be adopted, and an idle group would never take one.
   */
  get wantsBatch(): boolean {
    const { context, applier, consensus } = this.host
    const position = this.comparing.divergedAt ?? this.stuckAloneAt ?? this.comparing.unrepairedAt ?? 0
    if (position <= Math.max(applier.lastTaken, consensus.stable?.position ?? 0)) return false
    return consensus.decided < position + context.settings!.tuning.checkpointBatches
  }

  /** Where this replica is stuck, if its peers have got past that. */
  private get stuckAloneAt(): number | undefined {
    const { stuckAt } = this.host.supervisor
    return stuckAt < Infinity && stuckAt <= this.comparing.executedByPeers ? stuckAt : undefined
  }

  tick(): void {
    this.rulings.tick()
    this.voiding.tick()
    if (rulesAt(this.host.context.settings!.level).comparesRuns) this.comparing.tick()
    this.stalls.tick()
  }

  /** Call it before consensus gets the message. */
  onConsensus(member: number, message: ConsensusMessage): void {
    this.stalls.onHeard(member)
    if (message.kind === 'status') this.voiding.inform(member, message.stable + 1)
    else if (message.kind === 'fetch') this.voiding.inform(member, message.from)
  }

  receive(from: Address, message: MessageOf<'stuck' | 'void' | 'outcomes'>): void {
    const { committee, place } = this.host
    const member = committee.placeOf(from)
    if (member === undefined || member === place || message.epoch !== committee.epoch) return
    if (message.kind === 'stuck') this.voiding.onStuck(member, message)
    else if (message.kind === 'void') this.voiding.onVoid(member, message)
    else this.comparing.receive(member, message)
  }

  /** A ruling sets the protocol's safeguards aside, so only a member that finds the group stalled obeys one. */
  onRuling(from: Address, { change: encoded }: MessageOf<'ruling'>): void {
    const { context, applier, committee, consensus } = this.host
    const access = applier.machine?.directory.access
    if (!access || !this.stalls.current || !this.rulings.take(keyOf(from))) return
    const signed = tryDecode(signedChangeCodec, encoded)
    const ruling = signed && isRuling(signed.change) && signed.change
    if (!ruling || ruling.group !== committee.group || ruling.epoch !== committee.epoch) return
    if (ruling.position <= (consensus.stable?.position ?? 0) || ruling.position > consensus.decided) return
    if (faultOfSignatures(context.layout.cluster, access, context.keyring, signed) !== undefined) return
    const { kind, position } = ruling
    if (ruling.kind === 'adopt' && !this.choose(ruling))
      return context.note('warn', 'ruling-refused', 'Another state has been adopted there', { position })
    context.note('warn', 'ruling-obeyed', 'The administrators have ruled', { ruling: kind, position })
    if (ruling.kind === 'void') this.voiding.onRuling(ruling)
    else consensus.checkpoint(position, ruling.summary)
  }

  report(): HealthReport {
    const { applier, consensus } = this.host
    const { current: stall } = this.stalls
    const own = applier.latestOwn
    const isUnstable = stall && own && own.position > (consensus.stable?.position ?? 0)
    return {
      ...(stall && { stall }),
      ...(isUnstable && { unstable: { position: own.position, summary: toHex(own.summary) } }),
      stuck: this.stuckReports(),
      differences: this.comparing.differences,
    }
  }

  /** Obeying two choices for one position could certify both, and anyone can repeat the earlier ruling. */
  private choose(choice: Choice): boolean {
    const { chosen } = this
    if (chosen && chosen.position >= choice.position)
      return chosen.position === choice.position && equalBytes(chosen.summary, choice.summary)
    this.chosen = choice
    return true
  }

  private stuckReports(): StuckReport[] {
    const { supervisor, applier, consensus } = this.host
    const slowest = applier.machine?.slowest
    const slow = slowest && slowest.ticks >= PATIENCE_TICKS.body ? [slowest.run] : []
    return (supervisor.stuck.length > 0 ? supervisor.stuck : slow).slice(0, MAX_STUCK_RUNS).map((run) => {
      const { position, id, command } = run
      return { position, id, command, isUnanswered: consensus.isVoter && supervisor.isUnanswered(run) }
    })
  }
}

import type { Consensus } from '../../bft/index.js'
import type { PublicKey } from '../../crypto/index.js'
import type { Machine } from '../../machine/index.js'
import type { Lineup, MessageOf } from '../../wire/index.js'
import type { Context } from '../context.js'
import { Collector } from './receiver.js'
import { Courier } from './sender.js'

interface Edge {
  readonly lineup: Lineup
  readonly courier: Courier
  readonly collector: Collector
}

/** The traffic with neighbouring groups, for one machine and one set of members on each side. */
export class Neighbours {
  private readonly edges: Edge[]
  private readonly byKey = new Map<PublicKey, Edge>()
  private readonly redirectedAtTick = new Map<PublicKey, number>()
  private readonly own: Lineup

  constructor(
    private readonly context: Context,
    private readonly machine: Machine,
    private readonly consensus: Consensus,
  ) {
    const own = (this.own = machine.directory.own)
    this.edges = [...machine.edges.channels.values()].map((channel) => {
      const lineup = machine.directory.neighbour(channel.neighbour)!
      const courier = new Courier(context, channel, own, lineup, () => consensus.primary)
      return { lineup, courier, collector: new Collector(context, channel, lineup, consensus) }
    })
    for (const edge of this.edges) for (const key of edge.lineup.keys) this.byKey.set(key, edge)
  }

  /** Whether this still matches the replica's machine, log and directory. */
  serves(machine: Machine | undefined, consensus: Consensus | undefined): boolean {
    if (machine !== this.machine || consensus !== this.consensus) return false
    return this.edges.every(({ lineup }) => machine.directory.neighbour(lineup.group) === lineup)
  }

  receive(from: PublicKey, message: MessageOf<'parcel' | 'ack' | 'redirect'>): void {
    const edge = this.byKey.get(from)
    if (edge?.lineup.epoch !== message.epoch) return
    const member = edge.lineup.committee.placeOf(from)!
    if (message.kind === 'parcel') {
      if (edge.collector.onParcel(member, message)) edge.courier.onDuplicate(from)
      else this.redirect(from)
      return
    }
    edge.courier.hear(member, message.primary)
    if (message.kind === 'redirect') return
    edge.collector.onAck(member, message)
    this.redirect(from)
  }

  flush(): void {
    for (const { courier } of this.edges) courier.flush()
  }

  tick(): void {
    for (const { courier, collector } of this.edges) {
      courier.tick()
      collector.tick()
    }
  }

  close(): void {
    for (const { collector } of this.edges) collector.isCurrent = false
  }

  private redirect(to: PublicKey): void {
    const { context, own } = this
    const { primary } = this.consensus
    if (own.keys[primary] === context.keyring.publicKey || this.redirectedAtTick.get(to) === context.ticks)
      return
    this.redirectedAtTick.set(to, context.ticks)
    context.send(to, { kind: 'redirect', epoch: own.epoch, primary })
  }
}

import type { Consensus } from '../../bft/index.js'
import type { Committee, PublicKey } from '../../crypto/index.js'
import type { MachineView } from '../../machine/index.js'
import type { MessageOf } from '../../wire/index.js'
import type { Context } from '../context.js'
import { BusySignals } from './busy-signals.js'
import { ChannelReceiver } from './receiver.js'
import { ChannelSender } from './sender.js'

interface Edge {
  readonly committee: Committee
  readonly sender: ChannelSender
  readonly receiver: ChannelReceiver
}

/** The traffic with neighbouring groups, for one machine and one set of members on each side. */
export class Neighbours {
  private readonly edges: Edge[]
  private readonly byKey = new Map<PublicKey, Edge>()
  private readonly redirectedAtTick = new Map<PublicKey, number>()
  private readonly own: Committee
  private readonly busy: BusySignals

  constructor(
    private readonly context: Context,
    private readonly machine: MachineView,
    private readonly consensus: Consensus,
    isStuck: () => boolean,
  ) {
    const own = (this.own = machine.directory.own)
    this.busy = new BusySignals(context, machine, consensus, isStuck)
    this.edges = machine.channels.map((channel) => {
      const committee = machine.directory.neighbour(channel.neighbour)!
      const sender = new ChannelSender(context, channel, own, committee, () => consensus.primary)
      return { committee, sender, receiver: new ChannelReceiver(context, channel, committee, consensus) }
    })
    for (const edge of this.edges) for (const key of edge.committee.keys) this.byKey.set(key, edge)
  }

  /** Whether this still matches the replica's machine, log and directory. */
  serves(machine: MachineView | undefined, consensus: Consensus | undefined): boolean {
    if (machine !== this.machine || consensus !== this.consensus) return false
    return this.edges.every(({ committee }) => machine.directory.neighbour(committee.group) === committee)
  }

  receive(from: PublicKey, message: MessageOf<'parcel' | 'ack' | 'redirect' | 'busy'>): void {
    if (message.kind === 'busy') return this.busy.receive(from, message)
    const edge = this.byKey.get(from)
    if (edge?.committee.epoch !== message.epoch) return
    const member = edge.committee.placeOf(from)!
    if (message.kind === 'parcel') {
      if (edge.receiver.onParcel(member, message)) edge.sender.onDuplicate(from)
      else this.redirect(from)
      return
    }
    edge.sender.hear(member, message.primary)
    if (message.kind === 'redirect') return edge.sender.onRedirect(member)
    edge.receiver.onAck(member, message)
    this.redirect(from)
  }

  flush(): void {
    for (const { sender } of this.edges) sender.flush()
  }

  tick(): void {
    this.busy.tick()
    for (const { sender, receiver } of this.edges) {
      sender.tick()
      receiver.tick()
    }
  }

  close(): void {
    for (const { receiver } of this.edges) receiver.isCurrent = false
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

/**
 * Tells a group that is behind with its work from one that is down. A long job holds up every parcel after it, so
 * this goes outside the channels: each member that is behind signs that it is, and f + 1 such words are ordered.
 */
import { TICK_MS } from '../../base/index.js'
import { type Consensus, MAX_CLOCK_SKEW_MS } from '../../bft/index.js'
import { encode } from '../../codec/index.js'
import type { Committee, PublicKey, Tally } from '../../crypto/index.js'
import { busyStatement, type MachineView } from '../../machine/index.js'
import { entryCodec, type EntryOf, type MessageOf, rulesAt } from '../../wire/index.js'
import type { Context } from '../context.js'

/** So that a few may be lost or late. */
const SIGNALS_PER_TIMEOUT = 5

interface Sender {
  readonly committee: Committee
  readonly words: Tally<EntryOf<'busy'>['words'][number] & { readonly tick: number }>
  submittedAtTick: number
}

export class BusySignals {
  private readonly senders: Sender[]
  /** Only a group with children has reads that it may give up. */
  private readonly listeners: PublicKey[]
  /** How things stood when this period began. */
  private period: { tick: number; decided: number; turnsTaken: number }
  private isChildBusy = false

  constructor(
    private readonly context: Context,
    private readonly machine: MachineView,
    private readonly consensus: Consensus,
    /** A stuck replica is not at work, so nothing should wait for it. */
    private readonly isStuck: () => boolean,
  ) {
    const { all } = machine.directory
    const listening = all.filter(({ group }) => this.hasChildren(group))
    this.listeners = listening.flatMap(({ keys }) => keys).filter((key) => key !== context.keyring.publicKey)
    this.senders = (this.hasChildren(context.group) ? all : []).map((committee) => ({
      committee,
      words: committee.tally(),
      submittedAtTick: -Infinity,
    }))
    this.period = { tick: context.ticks, decided: consensus.decided, turnsTaken: machine.turnsTaken }
  }

  tick(): void {
    const { context, machine, consensus, period } = this
    if (context.ticks - period.tick < this.periodTicks) return
    const isBehind = machine.executed < period.decided || machine.turnsTaken > period.turnsTaken
    if (isBehind && !this.isStuck()) this.signal(this.listeners, true)
    // It is passed on only upward, so two groups cannot keep each other busy.
    else if (this.isChildBusy) this.signal(this.parentKeys, false)
    this.isChildBusy = false
    this.period = { tick: context.ticks, decided: consensus.decided, turnsTaken: machine.turnsTaken }
  }

  receive(from: PublicKey, { epoch, time, signature }: MessageOf<'busy'>): void {
    const { context, periodTicks } = this
    const sender = this.senders.find(({ committee }) => committee.placeOf(from) !== undefined)
    if (sender?.committee.epoch !== epoch || !this.isInForce) return
    const { committee, words } = sender
    const signer = committee.placeOf(from)!
    const tick = context.ticks
    if (words.get(signer)?.tick === tick || Math.abs(time - context.now()) > MAX_CLOCK_SKEW_MS) return
    if (!committee.signedBy(context.keyring, signer, busyStatement(committee, time), signature)) return
    const agreeing = words
      .add(signer, { signer, time, signature, tick })
      .where((word) => tick - word.tick <= periodTicks)
      .fewest('weakQuorum', (a, b) => b.tick - a.tick)
    if (!agreeing || tick - sender.submittedAtTick < periodTicks / 2) return
    sender.submittedAtTick = tick
    const { group } = committee
    if (context.layout.tree.parentOf(group) === context.group) this.isChildBusy = true
    const entry = { kind: 'busy' as const, from: group, epoch, words: agreeing.map(([, word]) => word) }
    const wanted = (): boolean => sender.submittedAtTick === tick
    this.consensus.submit({
      bytes: encode(entryCodec, entry),
      source: `busy ${group}`,
      reserved: true,
      wanted,
    })
  }

  private get isInForce(): boolean {
    return rulesAt(this.machine.settings.latest.level).waitsForBusyGroups
  }

  private get periodTicks(): number {
    return Math.ceil(this.machine.settings.latest.tuning.readTimeoutMs / SIGNALS_PER_TIMEOUT / TICK_MS)
  }

  private get parentKeys(): readonly PublicKey[] {
    const parent = this.context.layout.tree.parentOf(this.context.group)
    return parent === undefined ? [] : this.machine.directory.neighbour(parent)!.keys
  }

  private hasChildren(group: string): boolean {
    const { tree } = this.context.layout
    return tree.neighboursOf(group).some((neighbour) => tree.parentOf(neighbour) === group)
  }

  private signal(to: readonly PublicKey[], toSelf: boolean): void {
    const { context } = this
    if (!this.isInForce || (to.length === 0 && this.senders.length === 0)) return
    const { own } = this.machine.directory
    const time = context.now()
    const signature = context.keyring.sign(busyStatement(own, time))
    const message = { kind: 'busy' as const, epoch: own.epoch, time, signature }
    context.count('busy-signalled')
    context.send(to, message)
    if (toSelf) this.receive(context.keyring.publicKey, message)
  }
}

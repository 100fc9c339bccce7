/**
 * Follows changes of membership, in this group and its neighbours.
 *
 * A change ends the epoch at its batch. The old members take a checkpoint there whose summary names
 * the new ones, so its certificate both hands the group over and gives newcomers a state to fetch.
 * Whatever the old members order after that batch is void.
 */
import type { Address, Store } from '../../base/index.js'
import type { Checkpoint, Consensus, Journal } from '../../bft/index.js'
import { decode, encode, equalBytes } from '../../codec/index.js'
import type { PublicKey } from '../../crypto/index.js'
import { entryCodec, type Lineup, type MessageOf, summaryCodec } from '../../wire/index.js'
import type { Applier } from '../apply/applier.js'
import type { Context } from '../context.js'
import type { Records } from './metadata.js'
import { startOrdering } from './start-consensus.js'

const ANNOUNCE_TICKS = 20

export interface EpochsOptions {
  readonly context: Context
  readonly applier: Applier
  readonly records: Records
  readonly store: Store
  readonly nonce: Uint8Array
  readonly versions: readonly number[]
  onChange(): void
}

export class Epochs {
  lineup: Lineup
  /** The members before, who may hold state that the new ones need. */
  former: Lineup | undefined
  /** Absent while this replica is not a member, and for a moment between epochs. */
  consensus: Consensus | undefined
  private journal: Journal | undefined
  private switching = false
  private reviewed: Checkpoint | undefined
  private readonly vouched = new Map<Address, Uint8Array>()
  private readonly warned = new Set<PublicKey>()

  constructor(private readonly options: EpochsOptions) {
    const { context, records } = options
    const fromFile = context.layout.lineupOf(context.group)
    const latest = records.latestHandover()
    const known = latest && latest.term.epoch >= fromFile.epoch
    this.lineup = known ? context.layout.lineupOf(context.group, latest.term) : fromFile
    const before = known ? records.handover(latest.term.epoch - 2)?.term : undefined
    this.former = known ? context.layout.lineupOf(context.group, before) : undefined
    this.begin(known ? latest.checkpoint : undefined)
  }

  /** Moves to the next epoch once this replica has nothing more to do for the old one. */
  review(): void {
    const { applier } = this.options
    const stable = this.consensus?.stable
    if (!stable || stable === this.reviewed) return
    if (!decode(summaryCodec, stable.summary).next) this.reviewed = stable
    // A signer keeps the old journal until its own disk holds the state that it signed for.
    else if (!applier.machine || applier.savedPosition >= stable.position) this.switchAt(stable)
  }

  tick(): void {
    const { context, applier, records, versions } = this.options
    this.review()
    const directory = applier.current?.directory
    const ended = directory?.previous && records.handover(directory.previous.epoch)
    if (ended && context.ticks % 5 === 0) this.submit(context.group, ended.checkpoint)
    const { epoch } = this.lineup
    if (this.lacksHandover && context.ticks % 5 === 1) {
      const others = this.lineup.keys.filter((key) => key !== context.keyring.publicKey)
      context.send(others, { kind: 'ask-handover', group: context.group, epoch: epoch - 1 })
    }
    const isDue = context.ticks % ANNOUNCE_TICKS === 1 && (epoch > 0 || context.ticks < 10 * ANNOUNCE_TICKS)
    if (!isDue && (this.consensus || context.ticks % 5 !== 1)) return
    const others = [this.lineup, ...(this.former ? [this.former] : []), ...(directory?.all.slice(1) ?? [])]
    const keys = new Set(others.flatMap((lineup) => lineup.keys))
    keys.delete(context.keyring.publicKey)
    context.send([...keys], { kind: 'announce', group: context.group, epoch, versions })
  }

  /** Asks for a certificate if the peer is ahead in a group, and shows one if it is behind. */
  hear(from: Address, group: string, epoch: number): void {
    const known = this.knownEpoch(group)
    if (known === undefined || epoch === known) return
    if (epoch > known) this.options.context.send(from, { kind: 'ask-handover', group, epoch: known })
    else this.show(from, group, epoch)
  }

  onAnnounce(from: Address, { group, epoch, versions }: MessageOf<'announce'>): void {
    const { context, applier, versions: own } = this.options
    this.hear(from, group, epoch)
    const sender = group === context.group ? this.lineup : applier.machine?.directory.neighbour(group)
    const replica = sender?.term.replicas.find(({ key }) => key === from)?.id
    if (!replica || versions.some((version) => own.includes(version)) || this.warned.has(from)) return
    this.warned.add(from)
    const message = `${replica} runs version ${versions.join(', ')} of the application, and this replica ${own.join(', ')}`
    context.note('error', 'version-mismatch', message)
  }

  show(to: Address, group: string, epoch: number): void {
    const { context, applier, records } = this.options
    const own = group === context.group ? records.handover(epoch)?.checkpoint : undefined
    const checkpoint = own ?? applier.machine?.directory.handover(group, epoch)
    if (checkpoint) context.send(to, { kind: 'handover', group, epoch, checkpoint })
  }

  onHandover(from: Address, { group, epoch, checkpoint }: MessageOf<'handover'>): void {
    const { context, applier } = this.options
    if (group === context.group && epoch === this.lineup.epoch - 1) return this.takeVouched(from, checkpoint)
    if (epoch !== this.knownEpoch(group) || this.switching) return
    const old = group === context.group ? this.lineup : applier.machine!.directory.neighbour(group)!
    if (!old.handedOverBy(checkpoint, context.keyring)) return
    if (group !== context.group) return this.submit(group, checkpoint)
    if (this.consensus) this.consensus.offer(checkpoint)
    else this.switchAt(checkpoint, from)
    this.review()
  }

  close(): void {
    this.journal?.close()
  }

  /** The cluster file put this replica straight into an epoch, and it has no state from there yet. */
  private get lacksHandover(): boolean {
    return !this.former && this.options.applier.newestPosition < this.lineup.term.since
  }

  /** Such a replica does not know the members who signed, so it takes the word of f + 1 present ones. */
  private takeVouched(from: Address, checkpoint: Checkpoint): void {
    const { keys, term, committee } = this.lineup
    if (!this.lacksHandover || !keys.includes(from) || checkpoint.position !== term.since) return
    this.vouched.set(from, checkpoint.summary)
    const agreeing = [...this.vouched.values()].filter((summary) => equalBytes(summary, checkpoint.summary))
    if (committee.hasWitness({ size: agreeing.length })) this.options.applier.onStable(checkpoint)
  }

  private knownEpoch(group: string): number | undefined {
    const { context, applier } = this.options
    return group === context.group ? this.lineup.epoch : applier.machine?.directory.neighbour(group)?.epoch
  }

  private submit(group: string, checkpoint: Checkpoint): void {
    const { applier } = this.options
    const awaited = applier.machine?.directory.awaitingHandover(group)
    const wanted = (): boolean => applier.machine?.directory.awaitingHandover(group) === awaited
    const bytes = encode(entryCodec, { kind: 'handover', group, checkpoint })
    this.consensus?.submit({ bytes, source: `handover ${group}`, reserved: true, wanted })
  }

  private switchAt(checkpoint: Checkpoint, informant?: Address): void {
    const { context, records, applier } = this.options
    const term = decode(summaryCodec, checkpoint.summary).next!
    this.switching = true
    this.close()
    this.consensus = undefined
    applier.follow(this.lineup.term, undefined)
    records.keepHandover({ term, checkpoint }, () => {
      this.switching = false
      this.former = this.lineup
      this.lineup = context.layout.lineupOf(context.group, term)
      this.begin(checkpoint)
      const members = term.replicas.map(({ id }) => id)
      context.note('info', 'epoch-started', 'The members have changed', { epoch: term.epoch, members })
      if (informant)
        context.send(informant, { kind: 'ask-handover', group: context.group, epoch: term.epoch })
      this.options.onChange()
    })
  }

  private begin(handover: Checkpoint | undefined): void {
    const { context, applier, records, store, nonce } = this.options
    const { lineup } = this
    if (handover) applier.onStable(handover)
    if (lineup.keys.includes(context.keyring.publicKey)) {
      const onDecided = (): void => applier.wake()
      const onStable = (checkpoint: Checkpoint): void => applier.onStable(checkpoint)
      const applied = applier.savedPosition
      const isBusy = (): boolean => applier.isBusy
      const ordering = startOrdering({
        isBusy,
        context,
        lineup,
        store,
        records,
        applied,
        nonce,
        onDecided,
        onStable,
      })
      this.consensus = ordering.consensus
      this.journal = ordering.journal
      const { saved } = applier
      if (saved) this.consensus.offer(saved)
    }
    applier.follow(lineup.term, this.consensus)
  }
}

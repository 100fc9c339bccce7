/**
 * Follows changes of members or settings, in this group and its neighbours.
 *
 * A change ends the epoch at its batch. The old members take a checkpoint there whose summary names
 * the new ones, so its certificate both hands the group over and gives newcomers a state to fetch.
 * Whatever the old members order after that batch is void.
 */
import type { Address, Store } from '../../base/index.js'
import { type Checkpoint, type Consensus, type Journal, mayVote } from '../../bft/index.js'
import { decode, encode, equalBytes } from '../../codec/index.js'
import type { Committee, PublicKey } from '../../crypto/index.js'
import { entryCodec, type MessageOf, type Settings, successorOf, summaryCodec } from '../../wire/index.js'
import type { ApplierView, Following, OrderedLog } from '../apply/ports.js'
import type { Context } from '../context.js'
import type { Rationing } from '../rationing/index.js'
import { EpochSettings } from './epoch-settings.js'
import type { Metadata } from './metadata.js'
import { insistOnRecoverable, startOrdering } from './start-consensus.js'

const ANNOUNCE_TICKS = 20

/** What a member follows until it knows the epoch's settings. It has no batches, but lets state be fetched. */
const NO_BATCHES: OrderedLog = {
  decided: 0,
  isVoter: false,
  isChangingView: false,
  stable: undefined,
  batchAt: () => undefined,
  checkpoint() {},
  truncate() {},
}

export interface EpochEvents {
  /** There is another log to apply, or for the moment none. */
  onFollow(following: Following): void
  onDecided(): void
  onStable(checkpoint: Checkpoint): void
  /** The members or the settings have changed. This is not raised for the epoch that a replica starts in. */
  onEpochStarted(): void
}

export interface EpochsOptions {
  readonly context: Context
  readonly applier: ApplierView
  readonly metadata: Metadata
  readonly store: Store
  readonly nonce: Uint8Array
  readonly versions: readonly number[]
  /** What epoch 0 runs with, if this replica is one of those that started the cluster. */
  readonly founded: Settings | undefined
  readonly rationing: Pick<Rationing, 'prefaceOf'>
  readonly events: EpochEvents
}

export class Epochs {
  committee: Committee
  /** The members before, who may hold state that the new ones need. */
  former: Committee | undefined
  /** Absent while this replica is not a member or has yet to learn the settings, and for a moment between epochs. */
  consensus: Consensus | undefined
  /** Whether it is a member that has yet to learn them. */
  awaitsSettings = false
  private settings: Settings | undefined
  private readonly finder: EpochSettings
  /** The certificate that began the epoch which this replica starts in, if its disk has one. */
  private readonly startedFrom: Checkpoint | undefined
  private journal: Journal | undefined
  private switching = false
  private reviewed: Checkpoint | undefined
  private readonly vouched = new Map<Address, Uint8Array>()
  private readonly warned = new Set<PublicKey>()

  constructor(private readonly options: EpochsOptions) {
    const { context, applier, metadata, founded } = options
    this.finder = new EpochSettings(context, applier, metadata, founded)
    const fromFile = context.layout.committeeOf(context.group)
    const latest = metadata.latestHandover()
    const known = latest && latest.membership.epoch >= fromFile.epoch
    this.committee = known ? context.layout.committeeOf(context.group, latest.membership) : fromFile
    const before = known ? metadata.handover(latest.membership.epoch - 2)?.membership : undefined
    this.former = known ? context.layout.committeeOf(context.group, before) : undefined
    this.startedFrom = known ? latest.checkpoint : undefined
  }

  start(): void {
    this.begin(this.startedFrom)
  }

  /** Joins this epoch once its settings are known, and moves to the next once there is no more to do for it. */
  review(): void {
    const { applier } = this.options
    if (this.awaitsSettings) this.join()
    const stable = this.consensus?.stable
    if (!stable || stable === this.reviewed) return
    if (!decode(summaryCodec, stable.summary).next) this.reviewed = stable
    // A signer keeps the old journal until its own disk holds the state that it signed for.
    else if (!applier.machine || applier.savedPosition >= stable.position) this.switchAt(stable)
  }

  tick(): void {
    const { context, applier, metadata } = this.options
    this.review()
    const directory = applier.current?.directory
    const ended = directory?.previous && metadata.handover(directory.previous.epoch)
    if (ended && context.ticks % 5 === 0) this.submit(context.group, ended.checkpoint)
    const { epoch } = this.committee
    if (this.lacksHandover && context.ticks % 5 === 1) {
      const others = this.committee.keys.filter((key) => key !== context.keyring.publicKey)
      context.send(others, { kind: 'ask-handover', group: context.group, epoch: epoch - 1 })
    }
    const isDue = context.ticks % ANNOUNCE_TICKS === 1 && (epoch > 0 || context.ticks < 10 * ANNOUNCE_TICKS)
    if (isDue || (!this.consensus && context.ticks % 5 === 1)) this.announce()
  }

  /** A member of this epoch has named these settings in its heartbeat. */
  onHeartbeat(from: Address, written: Settings | undefined): void {
    if (!this.awaitsSettings) return
    this.finder.hear(this.committee, from, written)
    this.join()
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
    const sender = group === context.group ? this.committee : applier.machine?.directory.neighbour(group)
    const replica = sender?.membership.replicas.find(({ key }) => key === from)?.id
    if (!replica || versions.some((version) => own.includes(version)) || this.warned.has(from)) return
    this.warned.add(from)
    const message = `${replica} runs version ${versions.join(', ')} of the application, and this replica ${own.join(', ')}`
    context.note('error', 'version-mismatch', message)
  }

  show(to: Address, group: string, epoch: number): void {
    const { context, applier, metadata } = this.options
    const own = group === context.group ? metadata.handover(epoch)?.checkpoint : undefined
    const checkpoint = own ?? applier.machine?.directory.handover(group, epoch)
    if (checkpoint) context.send(to, { kind: 'handover', group, epoch, checkpoint })
  }

  onHandover(from: Address, { group, epoch, checkpoint }: MessageOf<'handover'>): void {
    const { context, applier } = this.options
    if (group === context.group && epoch === this.committee.epoch - 1)
      return this.takeVouched(from, checkpoint)
    if (epoch !== this.knownEpoch(group) || this.switching) return
    const old = group === context.group ? this.committee : applier.machine!.directory.neighbour(group)!
    if (!successorOf(old, checkpoint, context.keyring)) return
    if (group !== context.group) return this.submit(group, checkpoint)
    if (this.consensus) this.consensus.offer(checkpoint)
    else this.switchAt(checkpoint, from)
    this.review()
  }

  close(): void {
    this.journal?.close()
  }

  private get following(): Following {
    const { committee, former } = this
    const keys = new Set([...committee.keys, ...(former?.keys ?? [])])
    keys.delete(this.options.context.keyring.publicKey)
    const log = this.awaitsSettings ? NO_BATCHES : this.consensus
    return { membership: committee.membership, settings: this.settings, log, sources: [...keys] }
  }

  private announce(): void {
    const { context, applier, versions } = this.options
    const { committee, former } = this
    const others = [
      committee,
      ...(former ? [former] : []),
      ...(applier.current?.directory.all.slice(1) ?? []),
    ]
    const keys = new Set(others.flatMap((each) => each.keys))
    keys.delete(context.keyring.publicKey)
    context.send([...keys], { kind: 'announce', group: context.group, epoch: committee.epoch, versions })
  }

  /** The cluster file put this replica straight into an epoch, and it has no state from there yet. */
  private get lacksHandover(): boolean {
    return !this.former && this.options.applier.newestPosition < this.committee.membership.since
  }

  /** Such a replica does not know the members who signed, so it takes the word of f + 1 present ones. */
  private takeVouched(from: Address, checkpoint: Checkpoint): void {
    const { committee } = this
    const { keys, membership } = committee
    if (!this.lacksHandover || !keys.includes(from) || checkpoint.position !== membership.since) return
    this.vouched.set(from, checkpoint.summary)
    const summaries = committee.poll((key) => this.vouched.get(key))
    const agrees = (summary: Uint8Array): boolean => equalBytes(summary, checkpoint.summary)
    if (summaries.reaches('weakQuorum', agrees)) this.options.events.onStable(checkpoint)
  }

  private knownEpoch(group: string): number | undefined {
    const { context, applier } = this.options
    return group === context.group ? this.committee.epoch : applier.machine?.directory.neighbour(group)?.epoch
  }

  private submit(group: string, checkpoint: Checkpoint): void {
    const { applier } = this.options
    const awaited = applier.machine?.directory.awaitingHandover(group)
    const wanted = (): boolean => applier.machine?.directory.awaitingHandover(group) === awaited
    const bytes = encode(entryCodec, { kind: 'handover', group, checkpoint })
    this.consensus?.submit({ bytes, source: `handover ${group}`, reserved: true, wanted })
  }

  private switchAt(checkpoint: Checkpoint, informant?: Address): void {
    const { context, metadata, events } = this.options
    const membership = decode(summaryCodec, checkpoint.summary).next!
    this.switching = true
    this.close()
    this.consensus = this.settings = undefined
    this.awaitsSettings = false
    events.onFollow(this.following)
    metadata.keepHandover({ membership, checkpoint }, () => {
      this.switching = false
      this.former = this.committee
      this.committee = context.layout.committeeOf(context.group, membership)
      this.begin(checkpoint)
      const members = membership.replicas.map(({ id }) => id)
      context.note('info', 'epoch-started', 'A new epoch has begun', { epoch: membership.epoch, members })
      if (informant)
        context.send(informant, { kind: 'ask-handover', group: context.group, epoch: membership.epoch })
      // Channels stand still until the neighbours have ordered the handover.
      this.announce()
      events.onEpochStarted()
    })
  }

  private begin(handover: Checkpoint | undefined): void {
    const { context, store, events } = this.options
    const { committee } = this
    if (handover) events.onStable(handover)
    this.awaitsSettings = committee.keys.includes(context.keyring.publicKey)
    if (this.awaitsSettings && this.join()) return
    if (this.awaitsSettings && !mayVote(store)) insistOnRecoverable(committee, store)
    events.onFollow(this.following)
  }

  /** Starts this epoch's consensus if its settings are known, and says whether they are. */
  private join(): boolean {
    const { context, applier, metadata, store, nonce, events } = this.options
    const { committee } = this
    const settings = (this.settings = this.finder.find(committee))
    if (!settings) return false
    this.awaitsSettings = false
    context.noteInForce(settings)
    const ordering = startOrdering({
      context,
      committee,
      settings,
      store,
      metadata,
      nonce,
      applied: applier.savedPosition,
      isBusy: () => applier.isBusy,
      isApplying: () => applier.current !== undefined && !applier.isReplaying,
      prefaceOf: (position, entries) => this.options.rationing.prefaceOf(position, entries),
      onDecided: () => events.onDecided(),
      onStable: (checkpoint) => events.onStable(checkpoint),
    })
    this.consensus = ordering.consensus
    this.journal = ordering.journal
    const { saved } = applier
    if (saved) this.consensus.offer(saved)
    events.onFollow(this.following)
    return true
  }
}

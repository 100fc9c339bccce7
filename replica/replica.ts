import { type Address, keyOf, Quota, type Store } from '../base/index.js'
import { type Decision, mayVote } from '../bft/index.js'
import { encode, encodeValue } from '../codec/index.js'
import type { Cluster } from '../config/cluster.js'
import type { Committee, Member, PublicKey } from '../crypto/index.js'
import { admits, type DirectoryRecord, genesisOf, isOriginal, releasesOf } from '../machine/index.js'
import type { WorkerPool } from '../partitions/index.js'
import {
  decodeMessage,
  entryCodec,
  firstSettings,
  Layout,
  type Message,
  type MessageOf,
  type PrimaryHint,
  type ReplicaReport,
  type Settings,
} from '../wire/index.js'
import { Applier } from './apply/applier.js'
import { Neighbours } from './channels/neighbours.js'
import { Context, type ContextOptions } from './context.js'
import { type Outside, Performer } from './effects/performer.js'
import { Health } from './health/health.js'
import { Epochs } from './ordering/epochs.js'
import { forgetUnusedSettings, Metadata, withFirstTuning } from './ordering/metadata.js'
import { Rationing } from './rationing/index.js'
import { reportOf, type ReportOptions } from './report.js'
import { NO_SAFEGUARDS, type Safeguards } from './runs/ports.js'
import { RunSupervisor } from './runs/supervisor.js'
import { FastReads } from './serving/fast-reads.js'
import { Outbox } from './serving/outbox.js'
import { isQuestion, type LogSource, QuestionServer } from './serving/questions.js'
import { takeSubmission } from './serving/submissions.js'
import { Tail } from './serving/tail.js'
import { silencedOnStop } from './stores.js'

export interface ReplicaOptions extends ContextOptions, ReportOptions {
  readonly cluster: Cluster
  readonly group: string
  readonly stores: { readonly log: Store; readonly state: Store }
  /** The operator's word that this key has never voted. It counts only on an empty disk. */
  readonly firstBoot: boolean
  /** The protocol level that the cluster starts at, if this replica is one of those that start it. */
  readonly firstLevel: number
  /** Sixteen random bytes, new for each start. */
  readonly nonce: Uint8Array
  readonly workers?: WorkerPool
  readonly safeguards?: Safeguards
  readonly outside: Outside
  /** `peers()` or `admits()` would now answer differently. */
  readonly onDirectoryChange?: () => void
}

const CLOCK_ENTRY = encode(entryCodec, { kind: 'clock' })
/** State is served to each peer at most this many times a tick, about a mebibyte each. */
const SERVED_PER_TICK = 16
/** Messages a tick from one party about one group's members. Each can cost a certificate, read or checked. */
export const MEMBERSHIP_PER_TICK = 16

/** One replica, with no I/O of its own. The host calls `receive` and `tick`, and nothing else drives it. */
export class Replica {
  readonly context: Context
  readonly applier: Applier
  readonly epochs: Epochs
  readonly supervisor: RunSupervisor
  private readonly metadata: Metadata
  private readonly genesis: DirectoryRecord
  private readonly outbox: Outbox
  private readonly reads: FastReads
  readonly rationing: Rationing
  private readonly questions: QuestionServer
  /** Kept only once there is an observer to read it. */
  private tail: Tail | undefined
  /** The first batch that this process has applied since it last fetched state. */
  private appliedFrom: number | undefined
  private health: Health | undefined
  private performer: Performer | undefined
  private neighbours: Neighbours | undefined
  private directorySeen: unknown[] = []
  private readonly served = new Quota<Address>(SERVED_PER_TICK)
  private readonly discussed = new Quota<string>(MEMBERSHIP_PER_TICK)

  constructor(private readonly options: ReplicaOptions) {
    const { group, keyring, workers, nonce, firstBoot } = options
    forgetUnusedSettings(options.stores.log)
    const layout = new Layout(withFirstTuning(options.cluster, options.stores.log))
    const context = (this.context = new Context(options, layout, group))
    const releases = releasesOf(options.applications)
    const versions = [...releases.keys()].sort((a, b) => a - b)
    const store = silencedOnStop(options.stores.log, context)
    const metadata = (this.metadata = new Metadata(store))
    const genesis = (this.genesis = metadata.genesis(genesisOf(layout, group, versions[0]!), firstBoot))
    metadata.keepFirstTuning(layout.cluster.tuning)
    const first = firstSettings(options.firstLevel, layout.cluster.tuning)
    const rationing = (this.rationing = new Rationing(this, workers?.count ?? 0))
    const output = (this.outbox = new Outbox(context, rationing, () => this.primaryHint))
    this.reads = new FastReads(context, output.deliveries)
    const supervisor = (this.supervisor = new RunSupervisor(
      context,
      store,
      options.safeguards ?? NO_SAFEGUARDS,
    ))
    const applier = (this.applier = new Applier(
      context,
      { layout, group, releases, genesis, firstSettings: first, keyring, workers, supervisor, output },
      silencedOnStop(options.stores.state, context),
      2 * Math.max(0, layout.committeeOf(group).keys.indexOf(keyring.publicKey)),
      {
        onApplying: (position) => this.onApplying(position),
        onApplied: () => this.onApplied(),
        onCut: (mark, checkpoint) => this.questions.onCut(mark, checkpoint),
        onCheckpointSaved: () => this.onCheckpointSaved(),
        onFetchStarted: () => this.onFetchStarted(),
      },
    ))
    this.questions = new QuestionServer(context, applier, () => this.logSource())
    this.epochs = new Epochs({
      context,
      applier,
      metadata,
      store,
      nonce,
      versions,
      rationing,
      founded: mayVote(store) && isOriginal(genesis) ? first : undefined,
      events: {
        onFollow: (following) => applier.follow(following),
        onDecided: () => applier.wake(),
        onStable: (checkpoint) => applier.onStable(checkpoint),
        onEpochStarted: () => this.onEpochStarted(),
      },
    })
    this.epochs.start()
  }

  /** The replicas to keep links to: this group's, those it took over from, and its neighbours'. */
  peers(): Member[] {
    const { committee, former } = this.epochs
    const memberships = this.applier.machine?.directory.all ?? this.genesis.memberships
    const all = [former, ...memberships, committee].flatMap((each) => each?.membership.replicas ?? [])
    return [...new Map(all.map((member) => [member.key, member])).values()]
  }

  /** This group's members and its neighbours', as far as they are known. */
  committees(): Committee[] {
    const { context, applier, epochs } = this
    const known =
      applier.machine?.directory.all ??
      this.genesis.memberships.map(({ group, membership }) => context.layout.committeeOf(group, membership))
    return [epochs.committee, ...known.slice(1)]
  }

  admits(key: PublicKey): boolean {
    return this.applier.machine?.directory.admits(key) ?? admits(this.genesis.access, key)
  }

  receive(from: Address, encoded: Uint8Array): void {
    this.context.run(() => {
      const message = decodeMessage(encoded)
      if (!message) return this.context.count('malformed-message')
      this.applier.protect(() => this.route(from, message, encoded.length))
    })
  }

  tick(): void {
    const { context, applier, epochs } = this
    context.run(() => {
      context.tick()
      this.served.tick()
      this.discussed.tick()
      epochs.consensus?.tick()
      applier.tick()
      epochs.tick()
      this.health?.tick()
      // Time alone makes reads expire and effects fall due.
      this.onApplied()
      this.outbox.tick()
      this.neighbours?.tick()
      this.questions.tick()
    })
  }

  report(): ReplicaReport {
    const { context, applier, epochs, metadata, genesis, health } = this
    return reportOf({ context, applier, epochs, metadata, genesis, health }, this.options)
  }

  close(): void {
    this.context.stopped = true
    this.performer?.close()
    this.epochs.close()
    this.applier.close()
  }

  private get primaryHint(): PrimaryHint {
    return { epoch: this.epochs.committee.epoch, primary: this.epochs.consensus?.primary ?? 0 }
  }

  private route(from: Address, message: Message, bytes: number): void {
    const { context, epochs, applier, outbox } = this
    const { committee, consensus } = epochs
    switch (message.kind) {
      case 'consensus':
        return this.onConsensus(from, message)
      case 'state-request':
        if (from === keyOf(from)) return this.serveState(from, message.request)
        break
      case 'verdict':
        return this.performer?.receive(from, message)
      case 'stuck':
      case 'void':
      case 'outcomes':
        return this.health?.receive(from, message)
      case 'state-response':
        return applier.state.receive(from, message.response)
      case 'parcel':
      case 'ack':
      case 'redirect':
      case 'busy':
        return this.neighbours?.receive(from, message)
      case 'announce':
      case 'ask-handover':
      case 'handover':
        return this.onMembership(from, message)
      default:
    }
    if (from === keyOf(from) || !this.admits(keyOf(from))) return
    if (message.kind === 'ask-log' && applier.machine?.directory.mayObserve(keyOf(from)))
      this.tail ??= new Tail()
    if (isQuestion(message)) return this.questions.receive(from, message)
    if (message.kind === 'inspect')
      return void context.send(from, { kind: 'report', report: encodeValue(this.report()) })
    if (!consensus) return void context.send(from, { kind: 'redirect', ...this.primaryHint })
    if (message.kind === 'ruling') this.health?.onRuling(from, message)
    else if (message.kind === 'submit' && !this.health?.isDiverged) {
      takeSubmission({ context, committee, consensus, machine: applier.current, outbox }, from, message.entry)
    } else if (message.kind === 'read' && message.first < 2 ** 48) {
      this.reads.receive(from, message, bytes, consensus)
      this.serveReads()
    }
  }

  private onConsensus(from: Address, { epoch, message, settings }: MessageOf<'consensus'>): void {
    const { epochs } = this
    const place = epochs.committee.placeOf(from)
    if (epoch === epochs.committee.epoch && place !== undefined) {
      if (message.kind === 'status') epochs.onHeartbeat(from, settings)
      this.health?.onConsensus(place, message)
      epochs.consensus?.receive(place, message)
    } else if (message.kind === 'status' && this.mayDiscuss(from, this.context.group))
      epochs.hear(from, this.context.group, epoch)
  }

  private onMembership(from: Address, message: MessageOf<'announce' | 'ask-handover' | 'handover'>): void {
    const { epochs } = this
    if (!this.mayDiscuss(from, message.group)) return
    if (message.kind === 'announce') epochs.onAnnounce(from, message)
    else if (message.kind === 'handover') epochs.onHandover(from, message)
    else epochs.show(from, message.group, message.epoch)
  }

  /** Counted for each group, since a client may ask one replica about all its neighbours at once. */
  private mayDiscuss(party: Address, group: string): boolean {
    return this.context.layout.tree.names.includes(group) && this.discussed.take(`${party} ${group}`)
  }

  /** Only current members may read the state. */
  private serveState(to: Address, request: Uint8Array): void {
    if (!this.epochs.committee.keys.includes(to) || !this.served.take(to)) return
    const response = this.applier.state.serve(to, request)
    if (response) this.context.send(to, { kind: 'state-response', response }, 'bulk')
  }

  /** Only executed batches are served: those after a change of members count for nothing, and a run may yet be voided. */
  private logSource(): LogSource {
    const { applier, epochs, tail } = this
    const { consensus, committee } = epochs
    const decided = applier.executed
    const decisionAt = (position: number): Decision | undefined =>
      position > decided ? undefined : (tail?.get(position) ?? consensus?.decisionAt(position))
    const firstSettings = (): Settings | undefined =>
      this.metadata.settings(0, this.context.layout.cluster.tuning)
    return {
      epoch: committee.epoch,
      decided,
      stable: applier.saved,
      firstSettings,
      decisionAt,
      voids: this.supervisor.voids,
      knowsVoidsFrom: this.appliedFrom ?? decided + 1,
    }
  }

  private askForBatchIfDue(): void {
    const { context, applier, health } = this
    const { consensus } = this.epochs
    if (!consensus) return
    // What is due for a machine that is behind its log may have been seen to already.
    const isDue = (): boolean =>
      applier.position >= consensus.decided - 1 && applier.current?.wantsBatchAt(context.now()) === true
    const wanted = (): boolean => isDue() || health?.wantsBatch === true
    if (wanted()) consensus.submit({ bytes: CLOCK_ENTRY, source: 'clock', reserved: true, wanted })
  }

  private onApplied(): void {
    this.followMachine()
    this.sendOutput()
    this.askForBatches()
    this.serveReads()
    this.noticeDirectory()
  }

  /** The old epoch may have been waiting for this checkpoint to reach the disk. */
  private onCheckpointSaved(): void {
    this.supervisor.voids.prune(this.applier.savedPosition)
    this.followMachine()
  }

  /** Consensus goes on without a machine, and no longer has busy threads to wait for. */
  private onApplying(position: number): void {
    this.appliedFrom ??= position
    this.tail?.add(this.epochs.consensus!.decisionAt(position)!)
  }

  private onFetchStarted(): void {
    this.appliedFrom = undefined
    this.followMachine()
    this.askForBatches()
    this.serveReads()
  }

  /** The machine may already be in the new epoch, with all its output held back until now. */
  private onEpochStarted(): void {
    this.onApplied()
  }

  /** Ends the epoch if its time has come, and replaces whatever was built on another machine or log. */
  private followMachine(): void {
    const { context, applier, epochs, supervisor } = this
    epochs.review()
    const { current } = applier
    const { consensus, committee } = epochs
    consensus?.onApplied(applier.position)
    if (this.health?.consensus !== consensus)
      this.health = consensus && new Health({ context, applier, supervisor, consensus, committee })
    if (this.neighbours?.serves(current, consensus)) return
    this.neighbours?.close()
    const isStuck = (): boolean => this.supervisor.stuck.length > 0
    this.neighbours = current && consensus && new Neighbours(context, current, consensus, isStuck)
    this.performer?.close()
    this.performer = current && consensus && new Performer(context, current, consensus, this.options.outside)
  }

  /** Parcels, answers to clients, calls to the outside, and answers to stale reads. */
  private sendOutput(): void {
    this.neighbours?.flush()
    // Answers that trickle out of a long queue come back as many small requests, each with its signature.
    if (!this.applier.isBusy) this.outbox.flush()
    this.performer?.advance(this.applier.isDraining)
    this.questions.advance()
  }

  private askForBatches(): void {
    this.rationing.advance()
    if (!this.applier.isBusy) this.epochs.consensus?.nudge()
    // A follow-up with no delay should not wait for a tick.
    this.askForBatchIfDue()
  }

  private serveReads(): void {
    const { applier, epochs } = this
    this.reads.advance(applier.current, applier.isDraining, epochs.committee.epoch)
  }

  /** Tells the host if the members, the neighbours or the clients are no longer those it was last told of. */
  private noticeDirectory(): void {
    const { committee } = this.epochs
    const directory = this.applier.machine?.directory
    const seen = [committee, directory, directory?.revision]
    if (!directory && committee === this.directorySeen[0]) return
    if (seen.every((value, index) => value === this.directorySeen[index])) return
    this.directorySeen = seen
    if (directory?.access.clients.some(({ roles }) => roles.includes('observer'))) this.tail ??= new Tail()
    this.options.onDirectoryChange?.()
  }
}

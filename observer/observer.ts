/**
 * A node that follows one group by certificates. It pulls, so the group keeps nothing for it and never
 * waits for it. It trusts none of its sources, which may be replicas or other observers.
 */
import { type Address, keyOf, Quota, type Store } from '../base/index.js'
import { type Checkpoint, isStable } from '../bft/index.js'
import { type Cluster, differingTuning } from '../config/index.js'
import type { Committee, PublicKey } from '../crypto/index.js'
import { admits, type DirectoryRecord, genesisOf } from '../machine/index.js'
import type { Application, WorkerPool } from '../partitions/index.js'
import {
  agreedSettings,
  type Applier,
  Context,
  type ContextOptions,
  isQuestion,
  type LogSource,
  MEMBERSHIP_PER_TICK,
  Metadata,
  NO_SAFEGUARDS,
  QuestionServer,
  RunSupervisor,
  type Safeguards,
  Tail,
  withFirstTuning,
} from '../replica/index.js'
import { StateStore } from '../state/index.js'
import {
  areUsable,
  decodeMessage,
  isProvenVoid,
  Layout,
  type Message,
  type MessageOf,
  rulesAt,
  type Settings,
  settingsFrom,
  firstSettings as settingsAtStart,
  successorOf,
} from '../wire/index.js'
import { Archive } from './archive.js'
import { copyState } from './copy-state.js'
import { faultOf, FollowedLog } from './followed-log.js'
import { startReplay } from './replay.js'

export interface ObserverOptions extends ContextOptions {
  readonly cluster: Cluster
  readonly group: string
  readonly applications: readonly Application[]
  readonly stores: { readonly log: Store; readonly state: Store }
  readonly workers?: WorkerPool
  readonly safeguards?: Safeguards
  /** Whether to keep every batch. */
  readonly archive: boolean
  /** Other observers to follow, in place of the replicas. */
  readonly upstream?: readonly PublicKey[]
  readonly onNewMembers?: () => void
}

const MAX_UNAPPLIED_BYTES = 16 * 1024 * 1024
/** How long the next batch may be sought before the observer skips to a checkpoint. */
const PATIENCE_TICKS = { gone: 20, silent: 200 } as const

export class Observer {
  readonly context: Context
  readonly applier: Applier
  committee: Committee
  private readonly genesis: DirectoryRecord
  private readonly metadata: Metadata
  private readonly archive: Archive
  private readonly supervisor: RunSupervisor
  private readonly tail: Tail | undefined
  private readonly questions: QuestionServer
  private readonly handoversShown = new Quota<Address>(MEMBERSHIP_PER_TICK)
  private log: FollowedLog
  /** What the log began with, and until that is known, what each source says of it. */
  private firstSettings: Settings | undefined
  private isConfirmed = false
  private readonly named = new Map<Address, Settings>()
  /** Certified checkpoints that the state has yet to reach: the nearest, and the farthest. */
  private ahead: Checkpoint[] = []
  private handover: Checkpoint | undefined
  private copying: StateStore | undefined
  private switching = false
  private basedUpTo = 0
  private stuckTicks = 0
  private isGone = false

  constructor(private readonly options: ObserverOptions) {
    const { group, applications, keyring, stores, workers, safeguards = NO_SAFEGUARDS } = options
    const cluster = withFirstTuning(options.cluster, stores.log)
    const layout = new Layout(cluster)
    const context = (this.context = new Context(options, layout, group))
    const metadata = (this.metadata = new Metadata(stores.log))
    const lowest = Math.min(...applications.map(({ version }) => version))
    const genesis = (this.genesis = metadata.genesis(genesisOf(layout, group, lowest), false))
    metadata.keepFirstTuning(cluster.tuning)
    this.archive = new Archive(stores.log)
    this.tail = options.archive ? undefined : new Tail()
    const handover = metadata.latestHandover()
    this.committee = layout.committeeOf(group, handover?.membership ?? genesis.memberships[0]!.membership)
    this.firstSettings = metadata.settings(0, cluster.tuning)
    const firstSettings = this.firstSettings ?? settingsFrom(undefined, cluster.tuning)
    const supervisor = (this.supervisor = new RunSupervisor(context, stores.log, safeguards))
    this.applier = startReplay(
      context,
      { applications, genesis, firstSettings, keyring, workers, supervisor, disk: stores.state },
      {
        onApplying: (position) => this.keep(position),
        onApplied: () => this.onProgress(),
        onCheckpointSaved: () => {
          if (!options.archive) supervisor.voids.prune(this.applier.savedPosition)
          this.onProgress()
        },
        onFetchStarted: () => this.questions.advance(),
      },
    )
    this.archive.dropTornEnd(Math.max(this.applier.position, this.committee.membership.since))
    this.questions = new QuestionServer(context, this.applier, () => this.served())
    this.log = this.logAfter(Math.max(this.applier.position, this.committee.membership.since))
    if (handover) this.applier.onStable(handover.checkpoint)
    this.confirmFirstSettings()
    this.follow()
  }

  get sources(): readonly PublicKey[] {
    return this.options.upstream ?? this.committee.keys
  }

  admits(key: PublicKey): boolean {
    return admits((this.applier.machine?.directory ?? this.genesis).access, key)
  }

  receive(from: Address, encoded: Uint8Array): void {
    const message = decodeMessage(encoded)
    if (message) this.context.run(() => this.applier.protect(() => this.route(from, message)))
  }

  tick(): void {
    const { context, applier, sources, log } = this
    context.run(() => {
      context.tick()
      this.questions.tick()
      this.handoversShown.tick()
      if (this.copying) return this.copying.tick()
      applier.tick()
      if (this.switching) return
      // Damage or a transfer has put the state somewhere else than the log expects.
      if (
        applier.machine &&
        !log.has(applier.position + 1) &&
        applier.position >= this.committee.membership.since
      ) {
        log.restartAt(applier.position)
      }
      this.skipIfStuck()
      this.ask(sources[context.ticks % sources.length]!)
    })
  }

  close(): void {
    this.context.stopped = true
    this.copying?.close()
    this.applier.close()
  }

  private logAfter(position: number): FollowedLog {
    const { upstream } = this.options
    return new FollowedLog(position, () =>
      !this.mayHaveVoids ? 0 : upstream ? 1 : this.committee.weakQuorum,
    )
  }

  private get mayHaveVoids(): boolean {
    const level = this.applier.machine?.settings.latest.level
    return level !== undefined && rulesAt(level).comparesRuns
  }

  private follow(): void {
    const { committee, log, sources } = this
    const settings = committee.epoch === 0 ? this.firstSettings : undefined
    this.applier.follow({ membership: committee.membership, settings, log, sources })
  }

  private route(from: Address, message: Message): void {
    const { context, metadata, applier } = this
    if (from !== keyOf(from)) {
      if (!this.admits(keyOf(from))) return
      if (isQuestion(message)) return this.questions.receive(from, message)
      if (message.kind !== 'ask-handover' || message.group !== context.group) return
      const checkpoint = this.handoversShown.take(from) && metadata.handover(message.epoch)?.checkpoint
      if (checkpoint) context.send(from, { ...message, kind: 'handover', checkpoint })
    } else if (message.kind === 'log') this.onLog(from, message)
    else if (message.kind === 'state-response') applier.state.receive(from, message.response)
    else if (message.kind === 'handover') this.onCheckpoint(message.checkpoint)
    else if (message.kind === 'declined') {
      context.note(
        'error',
        'observer-refused',
        'A source refuses this observer. Give its key the role "observer"',
      )
    }
  }

  private ask(source: Address): void {
    const { log, committee, applier } = this
    const voidsFrom = this.mayHaveVoids ? applier.executed + 1 : undefined
    // With no room for batches, it asks from where there are none.
    const from = log.bytes >= MAX_UNAPPLIED_BYTES ? Number.MAX_SAFE_INTEGER : log.decided + 1
    this.context.send(source, { kind: 'ask-log', number: 0, epoch: committee.epoch, from, voidsFrom })
  }

  private onLog(from: Address, answer: MessageOf<'log'>): void {
    const { epoch, gone, stable, decisions } = answer
    const { context, log, committee } = this
    if (this.switching || this.copying) return
    if (epoch > committee.epoch && !this.handover)
      context.send(from, { kind: 'ask-handover', group: context.group, epoch: committee.epoch })
    this.takeVoids(from, answer)
    const before = log.decided
    for (const decision of before > 0 || this.learnFirstSettings(from, answer) ? decisions : []) {
      if (decision.certificate.position <= log.decided) continue
      if (log.bytes >= MAX_UNAPPLIED_BYTES || faultOf(decision, log.decided + 1, committee, context.keyring))
        break
      log.add(decision)
    }
    if (stable) this.onCheckpoint(stable)
    this.isGone ||= gone
    if (log.decided === before) return
    this.applier.wake()
    // A large answer means that the observer is far behind, so it asks again at once. Otherwise it waits for
    // the next tick, so that one question fetches many batches.
    if (decisions.length >= 64 || log.bytes > 512 * 1024) this.ask(from)
  }

  /** Those of a later epoch cannot be checked yet. */
  private takeVoids(from: Address, { more }: MessageOf<'log'>): void {
    const { context, committee, supervisor, log, applier } = this
    if (!more?.voids || !this.sources.includes(from)) return
    let { upTo } = more.voids
    for (const claimed of more.voids.proven) {
      if (supervisor.voids.get(claimed)) continue
      if (!isProvenVoid(committee, context.keyring, claimed)) {
        upTo = Math.min(upTo, claimed.position - 1)
        break
      }
      supervisor.takeVoid(claimed)
    }
    log.voidsShown.set(from, upTo)
    if (log.decided > applier.position) applier.wake()
  }

  /**
   * Says whether it is known what the log began with. That takes the word of f + 1 members. Another observer is
   * believed only if the cluster file has the same tuning, so a lie about the level shows at the first checkpoint,
   * whose state then replaces this one's.
   */
  private learnFirstSettings(from: Address, { decisions, more }: MessageOf<'log'>): boolean {
    const settings = more?.settings
    if (this.firstSettings) return true
    if (decisions[0]?.certificate.position !== 1 || !areUsable(settings) || settings?.serial) return false
    const { context, options } = this
    const { tuning } = context.layout.cluster
    const named = settingsFrom(settings, tuning)
    const expected = settingsAtStart(named.level, tuning).tuning
    const differing = options.upstream ? differingTuning(named.tuning, expected) : []
    if (differing.length > 0) {
      const message = "A source says that the cluster began with other tuning than the cluster file's"
      context.note('warn', 'first-tuning-differs', message, { differing })
      return false
    }
    this.named.set(from, named)
    this.firstSettings = options.upstream ? named : agreedSettings(this.committee, this.named)
    if (!this.firstSettings) return false
    this.metadata.keepSettings(0, this.firstSettings)
    this.follow()
    return true
  }

  /** A certified state of the first epoch settles the matter for audits and other observers, and mends a lost record. */
  private confirmFirstSettings(): void {
    const { machine, savedPosition } = this.applier
    if (this.isConfirmed || savedPosition === 0 || machine?.directory.own.epoch !== 0) return
    this.isConfirmed = true
    this.metadata.keepSettings(0, (this.firstSettings = machine.settings.inEpoch))
  }

  private onCheckpoint(checkpoint: Checkpoint): void {
    const { context, committee, applier, ahead } = this
    const isNews = checkpoint.position > Math.max(applier.newestPosition, ahead.at(-1)?.position ?? 0)
    if (this.switching || !isNews || !isStable(committee, context.keyring, checkpoint)) return
    if (successorOf(committee, checkpoint, context.keyring)) this.handover = checkpoint
    this.ahead = [...ahead.slice(0, 7), checkpoint]
    this.onProgress()
  }

  private keep(position: number): void {
    const decision = this.log.take(position)
    this.stuckTicks = 0
    this.isGone = false
    if (this.tail) this.tail.add(decision)
    else this.archive.keepDecision(decision)
  }

  private onProgress(): void {
    const { applier, ahead } = this
    this.questions.advance()
    this.confirmFirstSettings()
    if (this.options.archive && applier.machine && applier.savedPosition > this.basedUpTo)
      this.keepBaseIfNeeded()
    while (!this.copying && applier.machine && ahead[0] && ahead[0].position <= applier.position)
      this.adopt(ahead.shift()!)
  }

  /** The archive reaches the disk first, so that a restart never finds the state ahead of it. */
  private adopt(checkpoint: Checkpoint): void {
    const { context, applier, metadata, archive, committee } = this
    const next = checkpoint === this.handover && successorOf(committee, checkpoint, context.keyring)
    if (this.options.archive) archive.keepCertificate('checkpoint', checkpoint.position, checkpoint)
    if (!next) return archive.store.sync(() => context.run(() => applier.onStable(checkpoint)))
    this.switching = true
    if (this.options.archive) archive.keepCertificate('handover', committee.epoch, checkpoint)
    const begin = (): void => {
      this.switching = false
      this.handover = undefined
      this.committee = next
      this.log = this.logAfter(checkpoint.position)
      this.options.onNewMembers?.()
      applier.onStable(checkpoint)
      this.follow()
    }
    metadata.keepHandover({ membership: next.membership, checkpoint }, () => context.run(begin))
  }

  private skipIfStuck(): void {
    const { applier, ahead, log } = this
    const target = ahead.at(-1)
    const canApply = applier.current !== undefined && log.batchAt(applier.position + 1) !== undefined
    if (!target || (canApply && this.supervisor.stuckAt > target.position)) return
    const isHopeless = this.isGone || !applier.current
    if (++this.stuckTicks < PATIENCE_TICKS[isHopeless ? 'gone' : 'silent']) return
    this.stuckTicks = 0
    this.isGone = false
    // Its witnesses may have left the group. Skipping would lose the batch, and the checkpoint shows a hidden void.
    if (applier.current && !canApply && log.has(applier.position + 1)) {
      log.needsNoWitnessUpTo = target.position
      return applier.wake()
    }
    this.ahead = []
    this.context.note('warn', 'observer-skipped', 'The batches that come next are no longer kept', {
      to: target.position,
    })
    log.restartAt(target.position)
    this.adopt(target)
  }

  /** After a skip, an audit can go on only from the state itself. Nothing later is saved until that is copied. */
  private keepBaseIfNeeded(): void {
    const { context, applier, archive } = this
    const saved = applier.saved!
    const position = (this.basedUpTo = saved.position)
    if (archive.decisionAt(position) || archive.certificate('base', position)) return
    const defer = (action: () => void): void => context.defer(action)
    const copy = new StateStore({
      disk: archive.stateAt(position),
      defer,
      firstLane: 0,
      onDamage: (error) => context.stop(error),
    })
    const pin = applier.state.pin()
    this.copying = copy
    copyState(applier.state, copy, saved, {
      defer,
      done: () => {
        archive.keepCertificate('base', position, saved)
        pin.release()
        copy.close()
        this.copying = undefined
        this.onProgress()
      },
    })
  }

  private served(): LogSource {
    const { applier, tail, archive, committee } = this
    const decided = applier.executed
    const decisionAt: LogSource['decisionAt'] = (position) =>
      position > decided ? undefined : tail ? tail.get(position) : archive.decisionAt(position)
    const firstSettings = (): Settings | undefined => this.firstSettings
    return {
      epoch: committee.epoch,
      decided,
      stable: applier.saved,
      firstSettings,
      decisionAt,
      voids: this.supervisor.voids,
      knowsVoidsFrom: 0,
    }
  }
}

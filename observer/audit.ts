/** Checks an archive against nothing but a cluster file and the application. */
import { ByzgroveError, type FineClock, type Store } from '../base/index.js'
import { batchOf, type Checkpoint, isStable } from '../bft/index.js'
import { decode, equalBytes } from '../codec/index.js'
import type { Cluster } from '../config/cluster.js'
import type { Committee, Keyring, Membership } from '../crypto/index.js'
import { type DirectoryRecord, genesisOf } from '../machine/index.js'
import type { Application, WorkerPool } from '../partitions/index.js'
import {
  type Applier,
  Context,
  describeStuck,
  type EnterEnvironment,
  Metadata,
  NO_SAFEGUARDS,
  type OrderedLog,
  RunSupervisor,
  withFirstTuning,
} from '../replica/index.js'
import { differingLanes, StateStore } from '../state/index.js'
import {
  decodeMessage,
  isProvenVoid,
  Layout,
  settingsFrom,
  successorOf,
  summaryCodec,
} from '../wire/index.js'
import type { Archive } from './archive.js'
import { faultOf } from './followed-log.js'
import { startReplay } from './replay.js'

export interface AuditOptions {
  readonly cluster: Cluster
  readonly group: string
  readonly applications: readonly Application[]
  readonly archive: Archive
  /** An empty store, for the state as it is replayed. */
  readonly scratch: Store
  readonly workers?: WorkerPool
  readonly enterEnvironment?: EnterEnvironment
  readonly keyring: Keyring
  readonly clock: FineClock
  /** Called once, with the first thing that is wrong or else with what was checked. */
  readonly done: (outcome: AuditReport | Error) => void
}

export interface AuditReport {
  readonly batches: number
  readonly commands: number
  /** Checkpoints whose state roots the replay reproduced. */
  readonly checkpoints: number
  readonly epochs: number
  readonly lastPosition: number
  /** Positions that the archive lacks. After each, the replay went on from a certified state. */
  readonly gaps: readonly { readonly from: number; readonly to: number }[]
}

const wrong = (message: string): ByzgroveError => new ByzgroveError('bad-archive', message)

const beginsEarlier = (epoch: number): ByzgroveError =>
  wrong(`The archive begins in epoch ${epoch}. Audit it with the cluster file of that time.`)

/** The host calls `tick` until it is done. */
export class Audit {
  private readonly context: Context
  private readonly committees: Committee[] = []
  private readonly checkpoints = new Map<number, Checkpoint>()
  private readonly gaps: { from: number; to: number }[] = []
  private applier!: Applier
  private supervisor!: RunSupervisor
  private base: StateStore | undefined
  private batches = 0
  private last = 0
  private reproduced = 0

  constructor(private readonly options: AuditOptions) {
    const { cluster, group, archive, keyring, clock, enterEnvironment, done } = options
    const layout = new Layout(withFirstTuning(cluster, archive.store))
    const network = { send: (_to: string, bytes: Uint8Array) => this.serveBase(bytes) }
    const probe = {
      checkpointed: (position: number, summary: Uint8Array) => this.compare(position, summary),
    }
    const onFatal = (error: unknown): void => {
      this.applier?.close()
      done(error as Error)
    }
    this.context = new Context(
      { keyring, clock, network, probe, onFatal, enterEnvironment, log: () => {} },
      layout,
      group,
    )
    this.context.run(() => {
      const genesis = this.findGenesis()
      this.committees.push(layout.committeeOf(group, genesis.memberships[0]!.membership))
      this.checkCertificates()
      this.checkBatches()
      this.startReplay(genesis)
    })
  }

  tick(): void {
    this.context.run(() => {
      this.applier.tick()
      const [stuck] = this.supervisor.stuck
      if (stuck) throw wrong(`${describeStuck(stuck)}, and the archive does not show it as void.`)
      if (this.applier.state.stalled)
        throw wrong(`The state kept for position ${this.applier.newestPosition} is damaged.`)
      this.onProgress()
    })
  }

  /**
   * The file may be from after a change of settings, which begins an epoch with the same members. The observer's
   * note then says where the archive begins. It needs no trust, since those members have signed the rest.
   */
  private findGenesis(): DirectoryRecord {
    const { layout, group } = this.context
    const { applications, archive } = this.options
    const fromFile = genesisOf(layout, group, Math.min(...applications.map(({ version }) => version)))
    const noted = new Metadata(archive.store).keptGenesis()
    const [now, then] = [layout.membershipOf(group), noted?.memberships[0]?.membership]
    if (!then || then.epoch >= now.epoch) return fromFile
    const signersOf = ({ f, replicas }: Membership): string => [f, ...replicas.map(({ key }) => key)].join()
    if (signersOf(then) !== signersOf(now)) throw beginsEarlier(then.epoch)
    return { ...noted!, version: fromFile.version }
  }

  /** The members who decided the batch at a position. */
  private committeeAt(position: number): Committee {
    return this.committees.findLast(({ membership }) => membership.since < position) ?? this.committees[0]!
  }

  private checkCertificates(): void {
    const { archive, keyring } = this.options
    for (const epoch of archive.numbersOn('handover')) {
      const known = this.committees.at(-1)!
      const handover = archive.certificate('handover', epoch)
      if (epoch < known.epoch) throw beginsEarlier(epoch)
      const next = epoch === known.epoch && handover && successorOf(known, handover, keyring)
      if (!next) throw wrong(`Nothing proves who took over from the members of epoch ${known.epoch}.`)
      this.committees.push(next)
    }
    for (const shelf of ['checkpoint', 'base'] as const) {
      for (const position of archive.numbersOn(shelf)) {
        const checkpoint = archive.certificate(shelf, position)
        if (checkpoint?.position !== position)
          throw wrong(`The checkpoint at position ${position} is damaged.`)
        if (!isStable(this.committeeAt(position), keyring, checkpoint)) {
          throw wrong(`The checkpoint at position ${position} is not signed by a quorum.`)
        }
        this.checkpoints.set(position, checkpoint)
      }
    }
  }

  private checkBatches(): void {
    const { archive, keyring } = this.options
    const skipTo = (position: number): void => {
      if (position <= this.last) return
      if (!archive.certificate('base', position))
        throw wrong(`The batch at position ${this.last + 1} is missing.`)
      this.gaps.push({ from: this.last + 1, to: position })
      this.last = position
    }
    for (const position of archive.numbersOn('batch')) {
      skipTo(position - 1)
      const decision = archive.decisionAt(position)
      const fault = decision
        ? faultOf(decision, position, this.committeeAt(position), keyring)
        : 'it is damaged'
      if (fault) throw wrong(`The batch at position ${position} is wrong: ${fault}.`)
      this.last = position
      this.batches++
    }
    for (const position of archive.numbersOn('base')) skipTo(position)
    const beyond = [...this.checkpoints.keys()].find((position) => position > this.last)
    if (beyond !== undefined)
      throw wrong(`The batches from position ${this.last + 1} to ${beyond} are missing.`)
  }

  private startReplay(genesis: DirectoryRecord): void {
    const { context, options } = this
    const { applications, keyring, scratch: disk } = options
    // The observer's note is only a hint. The settings are part of the state, whose roots are checked.
    const { tuning } = context.layout.cluster
    const firstSettings =
      new Metadata(options.archive.store).settings(0, tuning) ?? settingsFrom(undefined, tuning)
    const supervisor = (this.supervisor = new RunSupervisor(context, options.archive.store, NO_SAFEGUARDS))
    for (const claimed of supervisor.voids.between(0, Infinity)) {
      if (!isProvenVoid(this.committeeAt(claimed.position), keyring, claimed))
        throw wrong(`A run at position ${claimed.position} is marked as void without enough signatures.`)
    }
    this.applier = startReplay(
      context,
      { applications, genesis, firstSettings, keyring, workers: options.workers, supervisor, disk },
      { onApplied: () => this.onProgress(), onCheckpointSaved: () => this.onProgress(), onFetchStarted() {} },
    )
    this.follow(this.committees[0]!)
  }

  private follow({ membership }: Committee): void {
    const { archive } = this.options
    const log: OrderedLog = {
      decided: this.last,
      isVoter: true,
      isChangingView: false,
      stable: undefined,
      checkpoint() {},
      truncate() {},
      batchAt(position) {
        const decision = archive.decisionAt(position)
        return decision && batchOf(decision)
      },
    }
    this.applier.follow({ membership, settings: undefined, log, sources: ['archive'] })
  }

  private onProgress(): void {
    const { applier, context } = this
    const { machine, position } = applier
    if (!machine || applier.executed < position || applier.state.backlog > 0) return
    const gap = this.gaps.find(({ from }) => from === position + 1)
    if (gap) return applier.newestPosition < gap.to ? this.skipTo(gap.to) : undefined
    if (position === this.last) return this.finish()
    if (applier.awaitsEnvironment) return
    const committee = this.committeeAt(position + 1)
    if (machine.directory.own.epoch !== committee.epoch)
      throw wrong(`The change of epoch at position ${position} has no certificate.`)
    if (!applier.current && position === 0)
      throw wrong('The archive begins with the log. Audit it with the cluster file of that time.')
    if (!applier.current) context.defer(() => this.follow(committee))
  }

  private skipTo(position: number): void {
    const { context } = this
    const [defer, onDamage] = [
      (action: () => void) => context.defer(action),
      (error: Error) => context.stop(error),
    ]
    this.base = new StateStore({
      disk: this.options.archive.stateAt(position),
      defer,
      firstLane: 0,
      onDamage,
    })
    this.applier.onStable(this.checkpoints.get(position)!)
    this.follow(this.committeeAt(position + 1))
  }

  private serveBase(bytes: Uint8Array): void {
    const message = decodeMessage(bytes)
    const response = message?.kind === 'state-request' && this.base?.serve('audit', message.request)
    if (response) this.context.defer(() => this.applier.state.receive('archive', response))
  }

  private compare(position: number, summary: Uint8Array): void {
    const certified = this.checkpoints.get(position)
    if (!certified) return
    if (!equalBytes(certified.summary, summary)) {
      const lanes = differingLanes(
        decode(summaryCodec, summary).roots,
        decode(summaryCodec, certified.summary).roots,
      )
      throw wrong(
        `Replaying up to position ${position} gives another state than the group certified, in ${lanes.join(', ')}. ` +
          'The application or the cluster file is not the one that the group ran.',
      )
    }
    this.reproduced++
    this.checkpoints.delete(position)
    this.applier.onStable(certified)
  }

  private finish(): void {
    const { context, batches, gaps, last: lastPosition, reproduced: checkpoints } = this
    const missed = [...this.checkpoints.keys()].find(
      (position) => !gaps.some(({ from, to }) => from <= position && position <= to),
    )
    if (missed !== undefined)
      throw wrong(`The replay took no checkpoint at position ${missed}, and the group did. Check \`tuning\`.`)
    context.stopped = true
    this.applier.close()
    const commands = context.counters.commands ?? 0
    this.options.done({ batches, commands, checkpoints, epochs: this.committees.length, lastPosition, gaps })
  }
}

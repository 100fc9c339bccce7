import type { Channel, Pending, Running, SettlerSizes } from '../byzcast/index.js'
import type { PublicKey } from '../crypto/index.js'
import type { Application, Run } from '../partitions/index.js'
import type { Answer } from '../response-models/index.js'
import type { CallMessage, MessageOf, Run as CallRun, SweepProgress } from '../wire/index.js'
import type { Task } from './agenda/index.js'
import type { LogClock } from './clock.js'
import type { Directory } from './directory.js'
import type { ChangesPage } from './feed.js'
import type { Session } from './sessions/index.js'
import type { GroupSettings } from './settings.js'

/** What local code may see of the machine's state. None of these can change it. */

export type DirectoryView = Readonly<
  Pick<
    Directory,
    | 'version'
    | 'access'
    | 'previous'
    | 'revision'
    | 'own'
    | 'all'
    | 'neighbour'
    | 'admits'
    | 'mayObserve'
    | 'mayBackUp'
    | 'awaitingHandover'
    | 'handover'
  >
>

export type ClockView = Readonly<Pick<LogClock, 'steadyAt' | 'nowAt'>>

export type SettingsView = Readonly<Pick<GroupSettings, 'latest' | 'inEpoch'>>

export interface SessionView extends Pick<Session, 'id' | 'key' | 'address' | 'lacks'> {
  readonly next: number
  readonly calls: ReadonlyMap<number, { readonly answer: Uint8Array | undefined }>
}

export interface ChannelView extends Readonly<
  Pick<Channel, 'neighbour' | 'received' | 'sealed' | 'acknowledged' | 'ackCarried' | 'splits'>
> {
  readonly unacknowledged: ReadonlyMap<number, Uint8Array>
}

/** One member's run of a migration that is on trial. */
export interface TrialRun {
  readonly verdict: Pending<Answer>
  /** Stops it, if by this member's clock the trial has timed out. The log cannot drain while it runs. */
  expire(now: number): void
}

export interface MachineView {
  /** The last batch applied. */
  readonly position: number
  /** The last batch whose jobs are done too. */
  readonly executed: number
  /** Grows as commands settle that came before one that the parent still waits for. It starts anew with a machine. */
  readonly turnsTaken: number
  /** The time that its commands were stamped with. */
  readonly now: number
  readonly clock: ClockView
  /** The body of the log that has been on a worker for longest, and for how many ticks. */
  readonly slowest: { readonly run: Run; readonly ticks: number } | undefined
  readonly sizes: SettlerSizes & { readonly sessions: number; readonly tasks: number }
  readonly directory: DirectoryView
  readonly settings: SettingsView
  /** The indexes that this group does not yet know to be complete. */
  readonly unbuiltIndexes: readonly string[]
  /** Present while rows are left to migrate. */
  readonly sweep: SweepProgress | undefined
  /** While this group's verdict on an upgrade is wanted, the task under which members give it. */
  readonly trialTask: number | undefined
  /** While an upgrade that is no dry run is on trial, its version. */
  readonly pendingVersion: number | undefined
  /** The version in force. */
  readonly application: Application
  readonly channels: readonly ChannelView[]
  /** The effects that have yet to end, by the id of their task. */
  readonly effects: ReadonlyMap<number, Task>
  /** Whether something is due by this time on a host's clock, so that an idle group must order a batch. */
  wantsBatchAt(hostMs: number): boolean
  session(id: number): SessionView | undefined
  findSession(key: PublicKey, instance: string, serial: number): SessionView | undefined
  /**
   * For a session that has ended by `position`: calls that never ran in it, and never will. Others may have run.
   * Absent at a protocol level that keeps no record of this.
   */
  unseenBy(key: PublicKey, session: number): CallRun[] | undefined
  /** A page of the change feed, which ends before the first change that is not yet settled. */
  changes(request: MessageOf<'ask-changes'>): ChangesPage
  /** Starts a read of this partition outside the log, unless it would depend on an unsettled command. */
  readSettled(key: PublicKey, call: CallMessage): Running | undefined
  /** Starts a read of this partition as it is now, or says why the call is no such read. */
  readStale(key: PublicKey, call: CallMessage): Running | Answer
  /** Starts to find this replica's verdict for `trialTask`, outside the log. It changes nothing. */
  tryMigration(now: number): TrialRun
  /** Hands the reads that have been started to threads. */
  dispatchReads(): void
}

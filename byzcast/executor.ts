import type { ValueForm } from '../codec/index.js'
import {
  type Application,
  type Claim,
  claimedKeyOf,
  type Entry,
  failedWith,
  type Failure,
  type Invocation,
  type Job,
  type Outcome,
  type Run,
  type Runs,
  type Scheduler,
} from '../partitions/index.js'
import type { ResponseModel } from '../response-models/index.js'
import type { StateView, WritableState } from '../state/index.js'
import { Answering, NOTHING } from './answering.js'
import { encodeEntries, where, type Writes } from './entries.js'
import type { Command } from './items.js'
import type { LayoutView } from './layout-view.js'
import type { Pending } from './pending.js'

/** One version of the application, with the response models that it may be called under. */
export interface Release {
  readonly application: Application
  readonly models: ReadonlyMap<string, ResponseModel>
}

export interface ExecutorOptions {
  readonly layout: LayoutView
  readonly group: string
  readonly scheduler: Scheduler
  readonly runs: Runs
  /** Throws if this replica lacks the version. */
  releaseOf(version: number): Release
  /** Whether anyone wants to hear of writes, and where they are told, in the order the commands ran. */
  readonly feed: {
    readonly isWatched: boolean
    record(command: number, writes: Pending<Writes>): void
  }
  /** As they are now. They change through the log. */
  rules(): { readonly valueForm: ValueForm; readonly hasDataModel: boolean }
  /** A command is about to be given the chance to write this partition's rows. */
  onWriting(command: Command): void
  /** This partition's turn has come to take a snapshot. Gives the job that does, unless the snapshot has ended. */
  takeSnapshot(id: number): Job<unknown> | undefined
  /** Why this partition cannot read a snapshot, if it cannot. */
  failureOfSnapshot(id: number): Failure | undefined
  /** For the log: a failure with text that cannot go into replicated state. */
  onHint(command: Command, failure: Failure): void
}

/** The jobs that a command's kind can ask of this partition's scheduler. */
export class Executor {
  readonly layout: LayoutView
  readonly group: string

  constructor(private readonly options: ExecutorOptions) {
    this.layout = options.layout
    this.group = options.group
  }

  /** Runs the body on this partition's state. */
  run(command: Command, claims: readonly Claim[]): Job<Outcome> {
    const { scheduler, feed } = this.options
    const run = this.runOf(command, command.id)
    if (!run) return scheduler.step(claims, () => NOTHING)
    const ended = this.failureOfSnapshot(command)
    if (ended) return scheduler.step(claims, () => failedWith(ended))
    this.options.onWriting(command)
    const job = scheduler.run(this.invocationOf(command, run), claims, run)
    if (feed.isWatched && claims.some((claim) => claim.write)) {
      feed.record(command.id, { job, get: () => job.value.writes })
    }
    return job
  }

  /** Runs the body on this partition's state, outside the log, and discards its writes. */
  rehearse(command: Command, claims: readonly Claim[]): Job<Outcome> {
    const { scheduler } = this.options
    const run = this.runOf(command, 0)
    return run
      ? scheduler.rehearse(this.invocationOf(command, run), claims, run)
      : scheduler.step(claims, () => NOTHING)
  }

  /** Runs the body on values gathered from partitions, which are asked for once `after` are done. */
  runOver(
    command: Command,
    values: () => readonly Entry[] | Failure,
    after: readonly (Job<unknown> | undefined)[],
  ): Job<Outcome> {
    const run = this.runOf(command, command.id)!
    const jobs = after.filter((job) => job !== undefined)
    return this.options.scheduler.runOver(this.invocationOf(command, run), values, jobs, run)
  }

  /** Looks at the state on the main thread, when the turn of these claims has come and `after` is done. */
  step<T>(claims: readonly Claim[], look: (state: StateView) => T, after?: Job<unknown>): Pending<T> {
    const job = this.options.scheduler.step(claims, look, after && [after])
    return { job, get: () => job.value }
  }

  /** Applies this partition's part of a settled command's writes. */
  write(command: Command, claims: readonly Claim[], writes: Pending<Writes>): void {
    const { scheduler, group, feed } = this.options
    const step = (state: WritableState): Writes => {
      const own = where(writes.get(), (key) => this.ownerOf(command, key) === group)
      for (const entry of own) state.set(entry[0], entry[1])
      return own
    }
    this.options.onWriting(command)
    const job = scheduler.step(claims, step, writes.job ? [writes.job] : [])
    if (feed.isWatched) feed.record(command.id, { job, get: () => job.value })
  }

  /** Those of a settled command's writes that belong in a child's subtree. */
  writesFor(command: Command, child: string, writes: Writes): Uint8Array {
    const { tree } = this.layout
    const depth = tree.depthOf(child)
    return encodeEntries(where(writes, (key) => tree.ancestorOf(this.ownerOf(command, key), depth) === child))
  }

  claimedKeyOf(command: Command, storedKey: string): string {
    return claimedKeyOf(this.applicationOf(command), storedKey)
  }

  takeSnapshot(id: number): Job<unknown> | undefined {
    return this.options.takeSnapshot(id)
  }

  /** Why the command cannot read its snapshot here, if it has one and cannot. */
  failureOfSnapshot({ extension }: Command): Failure | undefined {
    return extension?.snapshot === undefined ? undefined : this.options.failureOfSnapshot(extension.snapshot)
  }

  answering(command: Command): Answering {
    return new Answering(command, this.applicationOf(command), this.modelOf(command), this.options)
  }

  applicationOf(command: Command): Application {
    return this.options.releaseOf(command.version).application
  }

  modelOf(command: Command): ResponseModel {
    return this.options.releaseOf(command.version).models.get(command.model)!
  }

  /** An upgrade to a version that has no migration has no body, and only takes its turn. */
  private runOf(command: Command, subject: number): Run | undefined {
    const operation = this.applicationOf(command).operations.get(command.name)
    return operation && this.options.runs.ofBody(subject, operation)
  }

  private invocationOf(command: Command, { maxSteps }: Run): Invocation {
    const { version, name, args, claims, now, seed, caller, issued, extension } = command
    const { valueForm, hasDataModel } = this.options.rules()
    return {
      version,
      name,
      args,
      claims,
      now,
      seed,
      caller,
      partition: this.options.group,
      depth: issued?.depth,
      maxSteps,
      valueForm,
      hasDataModel,
      extension,
    }
  }

  private ownerOf(command: Command, storedKey: string): string {
    return this.layout.partitioner.ownerOfStored(this.applicationOf(command), storedKey)
  }
}

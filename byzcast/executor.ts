import { NONE } from '../base/index.js'
import { decode, decodeValue, encodeValue, NO_BYTES } from '../codec/index.js'
import {
  type Application,
  type Claim,
  collectDeclared,
  type Entry,
  type Failure,
  failure,
  type Invocation,
  type Job,
  LIMITS,
  type Outcome,
  type Partitioner,
  type Plan,
  planCodec,
  planFinish,
  type Scheduler,
} from '../partitions/index.js'
import {
  type Answer,
  answerOf,
  failedShare,
  Gatherer,
  joinFailures,
  reduceModel,
  type ResponseModel,
  type Share,
} from '../response-models/index.js'
import type { WritableState } from '../state/index.js'
import { decodeEntries, encodeEntries, where, type Writes } from './entries.js'
import { BACKUP, type Command } from './items.js'
import type { Tree } from './tree.js'
import { lazily, type Pending, ready, type Unsettled } from './unsettled.js'

/** One version of the application, with the response models that it may be called under. */
export interface Release {
  readonly application: Application
  readonly models: ReadonlyMap<string, ResponseModel>
}

/** How a command ended. It has no answer yet if its plan ends in an effect, a command or a saga. */
export interface Conclusion {
  readonly answer: Answer | undefined
  readonly plan?: Plan
}

export interface ExecutorOptions {
  readonly tree: Tree
  readonly group: string
  readonly partitioner: Partitioner
  readonly scheduler: Scheduler
  /** Throws if this replica lacks the version. */
  releaseOf(version: number): Release
  /** Whether anyone wants to hear of writes, and where they are told, in the order the commands ran. */
  readonly feed: {
    readonly isWatched: boolean
    record(command: number, writes: Pending<Writes>): void
  }
  /** For the log: a failure with text that cannot go into replicated state. */
  onHint(command: Command, failure: Failure): void
}

const NO_WRITES: Pending<Writes> = ready(NONE)
const NOTHING: Outcome & { ok: true } = {
  ok: true,
  result: encodeValue(undefined),
  writes: new Map(),
  usedContext: false,
}

/** Turns the steps of a command's life into jobs for the scheduler, and their outcomes into shares. */
export class Executor {
  constructor(private readonly options: ExecutorOptions) {}

  claimsHere({ destinations, claims, atomic }: Command): readonly Claim[] | undefined {
    const { group, partitioner } = this.options
    if (!destinations.includes(group)) return undefined
    return destinations.length === 1
      ? claims
      : partitioner.clip(atomic ? 'command' : 'multicast', claims, group)
  }

  /** Runs a command whose only destination is this partition. */
  answerAlone(command: Command): Pending<Conclusion> & { readonly job: Job<Outcome> } {
    const job = this.run(command, command.claims)
    return { job, get: () => this.conclusionOf(command, job.value) }
  }

  runShare(command: Command, claims: readonly Claim[]): Pending<Share> {
    if (command.name === BACKUP) return ready({ value: NO_BYTES, failures: [] })
    if (command.atomic && command.destinations.length > 1) return this.collect(command, claims)
    const job = this.run(command, claims)
    if (command.atomic && command.callsOut) return lazily(job, () => this.planShare(job.value))
    return lazily(job, () => this.lift(command, this.gathererOf(command), job.value))
  }

  /** This partition's part, under a model in which destinations answer for themselves. */
  partOf(command: Command, own: Pending<Share>): Pending<Answer> | undefined {
    if (command.atomic || !command.origin || !this.modelOf(command).direct) return undefined
    return lazily(own.job, () => answerOf(own.get()))
  }

  combine(command: Command, shares: readonly Share[]): Share {
    if (!command.atomic || command.destinations.length === 1) {
      return this.noted(command, this.gathererOf(command).combine(shares))
    }
    const failures = joinFailures(shares)
    if (failures.length > 0) return { value: undefined, failures }
    const value = shares.length === 1 ? shares[0]!.value! : Buffer.concat(shares.map((share) => share.value!))
    return value.length <= LIMITS.declaredBytes ? { value, failures } : this.tooLarge(command)
  }

  /** At the entry group: the answer and, if the command holds keys, the one run of its body. */
  conclude(slot: Unsettled): { answer: Pending<Conclusion>; writes: Pending<Writes> } {
    const { command, own } = slot
    if (command.name === BACKUP)
      return { answer: ready({ answer: this.answerFor(command, NOTHING) }), writes: NO_WRITES }
    if (!slot.holdsKeys)
      return {
        answer: lazily(own?.job, () => this.concludeShares(command, slot.shares)),
        writes: NO_WRITES,
      }
    const values = (): readonly Entry[] | Failure => {
      const { value, failures } = this.combine(command, slot.shares)
      return value ? (decodeEntries(value) as Entry[]) : failures[0]!.failure
    }
    const job = this.options.scheduler.runOver(this.invocationOf(command), values, own?.job ? [own.job] : [])
    return {
      answer: lazily(job, () => this.conclusionOf(command, job.value)),
      writes: lazily(job, () => (job.value.ok ? job.value.writes : NONE)),
    }
  }

  /** Applies this partition's part of a settled command's writes. */
  write(command: Command, claims: readonly Claim[], writes: Pending<Writes>): void {
    const { scheduler, group, feed } = this.options
    const step = (state: WritableState): Writes => {
      const own = where(writes.get(), (key) => this.ownerOf(command, key) === group)
      for (const entry of own) state.set(entry[0], entry[1])
      return own
    }
    const job = scheduler.step(claims, step, writes.job ? [writes.job] : [])
    if (feed.isWatched) feed.record(command.id, { job, get: () => job.value })
  }

  writesFor(command: Command, child: string, writes: Writes): Uint8Array {
    const { tree } = this.options
    const depth = tree.depthOf(child)
    return encodeEntries(where(writes, (key) => tree.ancestorOf(this.ownerOf(command, key), depth) === child))
  }

  private run(command: Command, claims: readonly Claim[]): Job<Outcome> {
    const { scheduler, feed } = this.options
    // A barrier with no body, such as an upgrade without a migration, only takes its turn.
    if (!this.applicationOf(command).operations.has(command.name))
      return scheduler.step(claims, () => NOTHING)
    const job = scheduler.run(this.invocationOf(command), claims)
    if (feed.isWatched && claims.some((claim) => claim.write)) {
      feed.record(command.id, { job, get: () => (job.value.ok ? job.value.writes : []) })
    }
    return job
  }

  private collect(command: Command, claims: readonly Claim[]): Pending<Share> {
    const application = this.applicationOf(command)
    const job = this.options.scheduler.step(claims, (state): Share => {
      const entries = collectDeclared(application, state, claims, LIMITS.declaredBytes)
      return entries ? { value: encodeEntries(entries), failures: [] } : this.tooLarge(command)
    })
    return { job, get: () => job.value }
  }

  private tooLarge({ name }: Command): Share {
    const message =
      `The keys that ${name} declares span partitions and hold more than ${LIMITS.declaredBytes} bytes. ` +
      'Declare fewer, or use a @multicast.'
    return failedShare(this.options.group, failure('too-large', message))
  }

  private planShare(outcome: Outcome): Share {
    return outcome.ok
      ? { value: outcome.result, failures: [] }
      : failedShare(this.options.group, outcome.failure)
  }

  private conclusionOf(command: Command, outcome: Outcome): Conclusion {
    if (!command.callsOut) return { answer: this.answerFor(command, outcome) }
    const share = command.atomic
      ? this.planShare(outcome)
      : this.lift(command, this.gathererOf(command), outcome)
    return this.concludeShares(command, [share])
  }

  private concludeShares(command: Command, shares: readonly Share[]): Conclusion {
    const gatherer = this.gathererOf(command)
    const { name, callsOut, atomic, issued, model } = command
    if (!callsOut || (!atomic && model !== reduceModel.name))
      return { answer: this.finish(command, gatherer, shares) }
    const total = atomic ? shares[0]! : gatherer.combine(shares)
    const application = this.applicationOf(command)
    const finish = (value: Uint8Array) => (): unknown =>
      application.operations.get(name)!.finish!(decodeValue(value))
    const planned =
      atomic || !total.value
        ? total
        : gatherer.shareOf(planFinish(application, name, issued?.depth ?? 0, finish(total.value)))
    if (!planned.value) return { answer: this.finish(command, gatherer, [planned]) }
    const plan = decode(planCodec, planned.value)
    if (plan.ending.kind !== 'value') return { answer: undefined, plan }
    const { value } = plan.ending
    return {
      answer: atomic ? this.answerFor(command, { ...NOTHING, result: value }) : { kind: 'value', value },
      plan,
    }
  }

  private answerFor(command: Command, outcome: Outcome): Answer {
    const gatherer = this.gathererOf(command)
    if (outcome.ok && gatherer.passesThrough) return { kind: 'value', value: outcome.result }
    return this.finish(command, gatherer, [this.lift(command, gatherer, outcome)])
  }

  private lift(command: Command, gatherer: Gatherer, outcome: Outcome): Share {
    const share = outcome.ok
      ? gatherer.lift(outcome.result)
      : failedShare(this.options.group, outcome.failure)
    return this.noted(command, share)
  }

  private finish(command: Command, gatherer: Gatherer, shares: readonly Share[]): Answer {
    const answer = answerOf(this.noted(command, gatherer.finish(gatherer.combine(shares))))
    return command.atomic && answer.kind === 'failures' ? { kind: 'failure', ...answer.failures[0]! } : answer
  }

  private noted(command: Command, share: Share): Share {
    for (const { failure } of share.failures) if (failure.hint) this.options.onHint(command, failure)
    return share
  }

  private gathererOf(command: Command): Gatherer {
    const { name, args } = command
    const operation = this.applicationOf(command).operations.get(name) ?? { name }
    return new Gatherer(this.modelOf(command), operation, args, this.options.group)
  }

  private invocationOf({ version, name, args, claims, now, seed, caller, issued }: Command): Invocation {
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
    }
  }

  private ownerOf(command: Command, storedKey: string): string {
    return this.options.partitioner.ownerOfStored(this.applicationOf(command), storedKey)
  }

  private applicationOf(command: Command): Application {
    return this.options.releaseOf(command.version).application
  }

  private modelOf(command: Command): ResponseModel {
    return this.options.releaseOf(command.version).models.get(command.model)!
  }
}

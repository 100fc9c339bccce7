/**
 * All-or-nothing upgrades of the application, in two commands that enter at the root.
 *
 * 1. The *trial* stops new commands in each group that orders it. Each partition's members run the migration
 *    outside the log, discard its writes, and order what they found. Other groups only see that they have the version.
 * 2. If it succeeded everywhere, the root orders the *migration* before it settles the trial. So that runs on the
 *    same state, with the same time and random numbers, and each group changes version as it orders it.
 *
 * A trial that fails, times out or is a dry run has nothing after it, and the log never names the new version's code.
 */
import { MAX_CLOCK_SKEW_MS } from '../bft/index.js'
import {
  type Command,
  type Conclusion,
  type Executor,
  type Pending,
  ready,
  type Settler,
  TRIAL,
} from '../byzcast/index.js'
import { decode, decodeValue, encode, encodeValue, type Infer, struct, uint } from '../codec/index.js'
import { EVERYTHING, failure, MIGRATION, type Scheduler } from '../partitions/index.js'
import { type Answer, concatModel, refusal } from '../response-models/index.js'
import type { StateView, WritableState } from '../state/index.js'
import {
  type Attempts,
  attemptsCodec,
  type MigrationReport,
  nextAttempt,
  NO_ATTEMPTS,
  skipsVersions,
  type Upgrade,
  upgradeCodec,
  withAttempt,
} from '../wire/index.js'
import { FIRST_TRIAL_TASK } from './agenda/index.js'
import type { BatchState } from './batch-state.js'
import type { Directory } from './directory.js'
import { NO_ARGUMENTS, type Stamp } from './intake.js'
import { systemKey } from './keys.js'
import type { MachineOptions } from './options.js'
import type { Sweep } from './sweep.js'
import { failedVerdict, NOTHING_TO_MIGRATE, shareOf, verdictOn } from './trial-verdicts.js'
import type { TrialRun } from './views.js'

export interface UpgradesHost {
  readonly options: MachineOptions
  readonly batch: BatchState
  readonly directory: Directory
  readonly settler: Settler
  readonly executor: Executor
  readonly scheduler: Scheduler
  readonly sweep: Sweep
  stamp(): Stamp
  /** Answers the call that a command came from. */
  answer(command: Command, conclusion: Pending<Conclusion>): void
}

const triedCodec = struct({
  attempts: attemptsCodec,
  /** When the last trial was ordered, by this group's own log. Groups' clocks need not agree. */
  orderedAt: uint,
})
type Tried = Infer<typeof triedCodec>

const SPENT = refusal(
  'invalid-change',
  'An upgrade has been tried since this one was proposed. Propose it again, with Byzgrove 0.2.0 or later.',
)

const upgradeOf = (trial: Command): Upgrade => decode(upgradeCodec, trial.args)

export class Upgrades {
  /** Absent if there has been no trial since the version in force took effect. */
  private tried: Tried | undefined
  private saved: Tried | undefined

  constructor(
    private readonly host: UpgradesHost,
    state: StateView,
  ) {
    const stored = state.get(systemKey('tried'))
    this.tried = this.saved = stored && decode(triedCodec, stored)
  }

  get attempts(): Attempts {
    return this.tried?.attempts ?? NO_ATTEMPTS
  }

  get isTrying(): boolean {
    return this.host.settler.trial !== undefined
  }

  /** The log time at which the root gives the trial up. */
  get deadline(): number | undefined {
    const { trial } = this.host.settler
    return trial?.enteredHere ? trial.command.now + upgradeOf(trial.command).timeoutMs : undefined
  }

  /** The task under which members give their verdicts, while this group's share of a trial is wanted. */
  get trialTask(): number | undefined {
    const { trial } = this.host.settler
    return trial?.awaitsShare ? FIRST_TRIAL_TASK + trial.command.id : undefined
  }

  /** The version that takes effect if the trial that is in force passes. */
  get pendingVersion(): number | undefined {
    const { trial } = this.host.settler
    const upgrade = trial && upgradeOf(trial.command)
    return upgrade?.dryRun ? undefined : upgrade?.version
  }

  /** Why a signed upgrade gets no trial, if it gets none. Anyone who has seen one can send it again. */
  refusalOf({ version, from, attempt, dryRun, skip }: Upgrade): Answer | undefined {
    const { directory, settler } = this.host
    if (settler.trial) return refusal('change-in-progress', 'Another upgrade is being tried.')
    if (version > directory.version + 1 && !skip)
      return refusal('invalid-change', skipsVersions(directory.version, version))
    return from === directory.version && attempt === nextAttempt(this.attempts, dryRun) ? undefined : SPENT
  }

  onOrdered(command: Command): void {
    if (command.name === MIGRATION) this.tried = undefined
    else if (command.name === TRIAL)
      this.tried = {
        attempts: withAttempt(this.attempts, upgradeOf(command)),
        orderedAt: this.host.batch.now,
      }
  }

  /** Runs this group's part of the trial, outside the log, at a member by whose clock it is `now`. */
  tryMigration(now: number): TrialRun {
    const { options, settler, executor, scheduler, sweep, directory } = this.host
    const { command } = settler.trial!
    const { version, skip, timeoutMs } = upgradeOf(command)
    const atOnce = (answer: Answer): TrialRun => ({ verdict: ready(answer), expire() {} })
    if (!options.releases.has(version)) {
      const message = `The replicas lack version ${version}. List it under \`app\`, and restart them`
      return atOnce(refusal('version-missing', message))
    }
    if (sweep.isActive && !skip) {
      const message = `The rows of version ${directory.version} are not all migrated yet`
      return atOnce(refusal('migration-unfinished', message))
    }
    if (!command.destinations.includes(options.group)) return atOnce(NOTHING_TO_MIGRATE)
    // A replica that has been restarted out of a migration that never ends must not start it again for ever.
    const deadline = Math.min(now, this.tried!.orderedAt + MAX_CLOCK_SKEW_MS) + timeoutMs
    const tooSlow = failure('partition-unavailable', `It took over ${timeoutMs} ms`)
    if (now >= deadline) return atOnce(failedVerdict(tooSlow, version))
    const job = executor.rehearse(migrationAfter(command, command.id), command.claims)
    return {
      verdict: {
        job,
        get: () => verdictOn(job.value, options.group, options.releases.get(version)!.application),
      },
      expire(later) {
        if (later >= deadline && !job.done) scheduler.stop(job, tooSlow)
      },
    }
  }

  /** The log has decided how the trial went in this group. */
  onVerdict(answer: Answer): void {
    const { options, settler } = this.host
    settler.shareTrial(shareOf(answer, options.group))
  }

  /** A trial's shares come from the log, so its conclusion waits for no job. */
  onTrialConcluded(trial: Command, conclusion: Pending<Conclusion>): void {
    const { host } = this
    const answer = conclusion.get().answer!
    if (answer.kind !== 'value' || upgradeOf(trial).dryRun) return host.answer(trial, conclusion)
    // Its body takes no arguments, so they can tell each group which indexes it leaves out of date.
    const reindexed = (decodeValue(answer.value) as MigrationReport[]).flatMap(
      (report) => report.reindexed ?? [],
    )
    host.settler.enter(
      { ...migrationAfter(trial, host.stamp().id), args: encodeValue([...new Set(reindexed)]) },
      true,
    )
  }

  expire(now: number): void {
    if (now < (this.deadline ?? Infinity)) return
    const { version, timeoutMs } = upgradeOf(this.host.settler.trial!.command)
    const message = `The migration to version ${version} was not tried everywhere within ${timeoutMs} ms. A partition is down, or needs a longer timeout`
    this.host.settler.giveUpTrial(refusal('partition-unavailable', message))
  }

  save(state: WritableState): void {
    const { tried } = this
    if (tried !== this.saved) state.set(systemKey('tried'), tried && encode(triedCodec, tried))
    this.saved = tried
  }
}

const migrationAfter = (trial: Command, id: number): Command => ({
  ...trial,
  id,
  version: upgradeOf(trial).version,
  name: MIGRATION,
  args: NO_ARGUMENTS,
  model: concatModel.name,
  claims: EVERYTHING(true),
})

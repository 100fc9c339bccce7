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
import {
  type Command,
  type Conclusion,
  type Executor,
  type Pending,
  ready,
  type Settler,
  TRIAL,
} from '../byzcast/index.js'
import { decode, encode, equalBytes, list, ownedBytes } from '../codec/index.js'
import {
  EVERYTHING,
  type Failure,
  failure,
  MIGRATION,
  type Outcome,
  type Scheduler,
} from '../partitions/index.js'
import { type Answer, concatModel, failedShare, refusal, success } from '../response-models/index.js'
import type { StateView, WritableState } from '../state/index.js'
import { type MigrationReport, skipsVersions, type Upgrade, upgradeCodec } from '../wire/index.js'
import { FIRST_TRIAL_TASK } from './agenda/index.js'
import type { Directory } from './directory.js'
import { NO_ARGUMENTS, type Stamp } from './intake.js'
import { systemKey } from './keys.js'
import type { MachineOptions } from './options.js'
import type { Sweep } from './sweep.js'
import type { TrialRun } from './views.js'

export interface UpgradesHost {
  readonly options: MachineOptions
  readonly directory: Directory
  readonly settler: Settler
  readonly executor: Executor
  readonly scheduler: Scheduler
  readonly sweep: Sweep
  stamp(): Stamp
  /** Answers the call that a command came from. */
  answer(command: Command, conclusion: Pending<Conclusion>): void
}

const MAX_TRIED = 64
const triedCodec = list(ownedBytes(64), MAX_TRIED)

/** A signed change can be sent again by anyone who has seen it, and each attempt holds up other calls. */
export const NOT_AGAIN = refusal(
  'not-authorized',
  "This upgrade has been tried before. To try it again, use an administrator's key.",
)

const upgradeOf = (trial: Command): Upgrade => decode(upgradeCodec, trial.args)

export class Upgrades {
  /** The upgrades that have had a trial and are for a version that is yet to come, encoded. */
  private tried: readonly Uint8Array[]
  private saved: readonly Uint8Array[]

  constructor(
    private readonly host: UpgradesHost,
    state: StateView,
  ) {
    const stored = state.get(systemKey('tried'))
    this.tried = this.saved = stored ? decode(triedCodec, stored) : []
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

  /** Why a signed upgrade gets no trial, if it gets none. */
  refusalOf(upgrade: Upgrade, isFromAdministrator: boolean): Answer | undefined {
    const { directory, settler } = this.host
    const { version } = directory
    if (settler.trial) return refusal('change-in-progress', 'Another upgrade is being tried.')
    if (upgrade.version > version + 1 && !upgrade.skip)
      return refusal('invalid-change', skipsVersions(version, upgrade.version))
    const encoded = encode(upgradeCodec, upgrade)
    if (isFromAdministrator || (this.tried.length < MAX_TRIED && !this.wasTried(encoded))) return undefined
    return NOT_AGAIN
  }

  onOrdered(command: Command): void {
    if (command.name === MIGRATION && this.tried.length > 0)
      this.tried = this.tried.filter((each) => decode(upgradeCodec, each).version > command.version)
    const isNew = command.name === TRIAL && this.tried.length < MAX_TRIED && !this.wasTried(command.args)
    if (isNew) this.tried = [...this.tried, Uint8Array.from(command.args)]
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
    if (!command.destinations.includes(options.group)) return atOnce(success([]))
    const deadline = command.now + timeoutMs
    const tooSlow = failure('partition-unavailable', `It took over ${timeoutMs} ms`)
    // A replica that has been restarted out of a migration that never ends must not start it again.
    if (now >= deadline) return atOnce(failed(tooSlow, version))
    const job = executor.rehearse(migrationAfter(command, command.id), command.claims)
    return {
      verdict: { job, get: () => verdictOn(job.value, options.group, version) },
      expire(later) {
        if (later >= deadline && !job.done) scheduler.stopRehearsal(job, tooSlow)
      },
    }
  }

  /** The log has decided how the trial went in this group. */
  onVerdict(answer: Answer): void {
    const { options, settler } = this.host
    if (answer.kind === 'value') settler.shareTrial({ value: answer.value, failures: [] })
    else if (answer.kind === 'failure') settler.shareTrial(failedShare(options.group, answer.failure))
  }

  /** A trial's shares come from the log, so its conclusion waits for no job. */
  onTrialConcluded(trial: Command, conclusion: Pending<Conclusion>): void {
    const { host } = this
    if (conclusion.get().answer!.kind !== 'value' || upgradeOf(trial).dryRun)
      return host.answer(trial, conclusion)
    host.settler.enter(migrationAfter(trial, host.stamp().id), true)
  }

  expire(now: number): void {
    if (now < (this.deadline ?? Infinity)) return
    const { version, timeoutMs } = upgradeOf(this.host.settler.trial!.command)
    const message = `The migration to version ${version} was not tried everywhere within ${timeoutMs} ms. A partition is down, or needs a longer timeout`
    this.host.settler.giveUpTrial(refusal('partition-unavailable', message))
  }

  save(state: WritableState): void {
    const { tried } = this
    if (tried !== this.saved)
      state.set(systemKey('tried'), tried.length > 0 ? encode(triedCodec, tried) : undefined)
    this.saved = tried
  }

  private wasTried(encoded: Uint8Array): boolean {
    return this.tried.some((each) => equalBytes(each, encoded))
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

function verdictOn(outcome: Outcome, partition: string, version: number): Answer {
  if (!outcome.ok) return failed(outcome.failure, version)
  let deleted = 0
  for (const value of outcome.writes.values()) if (!value) deleted++
  const report: MigrationReport = { partition, written: outcome.writes.size - deleted, deleted }
  return success([report])
}

/** An error's own text may differ between replicas, which is safe here, since verdicts must agree. */
function failed({ code, message, detail, hint }: Failure, version: number): Answer {
  const cause = code === 'application-error' && hint ? hint.split('\n    at ', 1)[0] : message
  return {
    kind: 'failure',
    failure: { ...failure(code, `The migration to version ${version} failed: ${cause}`), detail },
  }
}

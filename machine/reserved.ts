/** The calls whose names start with `@`. They are Byzgrove's own, and go through the log like any other. */
import { type Command, type Pending, ready, TRIAL } from '../byzcast/index.js'
import { decodeValue, encode, unlessMalformed } from '../codec/index.js'
import type { PublicKey } from '../crypto/index.js'
import { EVERYTHING, MIGRATION } from '../partitions/index.js'
import { type Answer, reduceModel, refusal, success } from '../response-models/index.js'
import {
  type CallMessage,
  type GroupInfo,
  groupInfoCodec,
  MARK_BYTES,
  RESERVED,
  type Settings,
  type Upgrade,
  upgradeCodec,
} from '../wire/index.js'
import type { BatchState } from './batch-state.js'
import { answerUnlessNewer, applyChange, type ChangeContext, KNOWN } from './changes.js'
import type { LogClock } from './clock.js'
import type { Directory } from './directory.js'
import type { Feed } from './feed.js'
import type { Indexes } from './indexes.js'
import { NO_ARGUMENTS, type Stamp } from './intake.js'
import type { MachineOptions } from './options.js'
import { releaseOf } from './releases.js'
import type { GroupSettings } from './settings.js'
import { isSnapshotCall, takeSnapshotCall } from './snapshot-calls.js'
import type { Snapshots } from './snapshots.js'
import type { Sweep } from './sweep.js'
import type { Upgrades } from './upgrades.js'

/** The part of the state machine that these calls act on. */
export interface ReservedHost {
  readonly options: MachineOptions
  readonly batch: BatchState
  readonly directory: Directory
  readonly settings: GroupSettings
  readonly feed: Feed
  readonly sweep: Sweep
  readonly upgrades: Upgrades
  readonly clock: LogClock
  readonly indexes: Indexes
  readonly snapshots: Snapshots
  adopt(settings: Settings): void
  resetClock(serial: number): void
}

const needsRole = (role: string): Pending<Answer> =>
  ready(refusal('not-authorized', `This needs the role ${role}.`))

const needsAdministrator = (action: string): Answer =>
  refusal('not-authorized', `To ${action}, use an administrator's key.`)

/** Gives the answer, or else a command to enter, which goes to every partition. */
export function takeReserved(
  host: ReservedHost,
  key: PublicKey,
  call: CallMessage,
  stamp: Stamp,
): Command | Pending<Answer> {
  const { options, batch, directory, settings, feed } = host
  const { position } = batch
  const { layout, group, releases } = options
  /** Reads every key, unless it is changed to write them. */
  const everywhere: Command = {
    ...stamp,
    version: directory.version,
    name: call.name,
    args: NO_ARGUMENTS,
    model: reduceModel.name,
    callsOut: false,
    atomic: false,
    claims: EVERYTHING(false),
    destinations: layout.partitioner.names,
    caller: { key, name: undefined, roles: [] },
  }
  if (settings.rules.hasDataModel && isSnapshotCall(call)) return takeSnapshotCall(host, call, everywhere)
  switch (call.name) {
    case RESERVED.change: {
      const { revision } = directory
      const isTryingUpgrade = host.upgrades.isTrying
      const { clock, adopt, resetClock } = host
      const context = { ...options, directory, settings, position, isTryingUpgrade, clock, adopt, resetClock }
      const result = applyChange(context, call.args)
      // A replica that starts from an updated cluster file cannot replay the log from before the change.
      if (directory.revision > revision) batch.wantsCheckpoint = true
      const taken = 'dryRun' in result ? takeUpgrade(host, context, result, everywhere) : result
      return 'kind' in taken ? ready(taken) : taken
    }
    case RESERVED.info:
      if (!directory.admits(key))
        return ready(refusal('not-authorized', "This key is not among the cluster's clients."))
      return ready(unlessTooLarge(() => success(encode(groupInfoCodec, infoOf(host, call.args[0] ?? 1)))))
    case RESERVED.backup:
      if (!directory.mayBackUp(key)) return needsRole('backup')
      if (group !== layout.tree.root)
        return ready(refusal('wrong-group', 'A backup enters at the root group.'))
      // An earlier release would label the backup with its own format, and so let itself restore only part of it.
      if (settings.isBeyond(call.args[MARK_BYTES])) {
        const { release } = settings.rules
        return ready(
          refusal('release-too-old', `A backup of this cluster needs Byzgrove ${release} or later.`),
        )
      }
      return {
        ...everywhere,
        atomic: true,
        args: call.args.subarray(0, MARK_BYTES + (settings.rules.logHoldsSettings ? 1 : 0)),
      }
    case RESERVED.checkpoint:
      if (!directory.mayObserve(key)) return needsRole('observer')
      batch.wantsCheckpoint = true
      return ready(success(position))
    case RESERVED.watch: {
      if (!directory.mayObserve(key)) return needsRole('observer')
      const table = unlessMalformed(() => decodeValue(call.args))
      const { tables } = releaseOf(releases, directory.version).application
      if (typeof table !== 'string' || !tables.has(table)) {
        return ready(
          refusal('unknown-table', `There is no such table. There are ${[...tables.keys()].join(', ')}.`),
        )
      }
      const start = feed.watch(table)
      return { job: undefined, get: () => success(start.get()) }
    }
    default:
      return ready(refusal('unknown-command', 'No command has a name that starts with @.'))
  }
}

function infoOf(
  { directory, settings, sweep, upgrades, clock, indexes }: ReservedHost,
  clientLevel: number,
): GroupInfo {
  const { version, access, own, previous } = directory
  const info = { version, access, membership: own.membership }
  if (!settings.rules.logHoldsSettings || settings.isBeyond(clientLevel)) return info
  const isComplete = settings.isInEpoch && !previous
  return {
    ...info,
    more: {
      settings: settings.latest,
      isComplete,
      attempts: upgrades.attempts,
      sweep: sweep.progress,
      clockSerial: clock.serial,
      unbuilt: indexes.unbuilt.length,
    },
  }
}

function takeUpgrade(
  host: ReservedHost,
  context: ChangeContext,
  upgrade: Upgrade,
  everywhere: Command,
): Command | Answer {
  const { directory, settings, sweep, upgrades } = host
  const { version } = upgrade
  const { triesUpgrades } = settings.rules
  const isFromAdministrator = directory.access.administrators.includes(everywhere.caller.key)
  // Whoever sends it first spends its signatures, and alone gets its report.
  if (upgrade.dryRun && !isFromAdministrator) return needsAdministrator('make a dry run')
  // Rows are migrated by each partition for itself, so each is asked to go on with them.
  if (triesUpgrades && version === directory.version) {
    if (upgrade.dryRun) return KNOWN
    if (isFromAdministrator) sweep.resume()
    return sweep.progress?.halted ? needsAdministrator('resume a halted row migration') : KNOWN
  }
  const answer = answerUnlessNewer(context, upgrade)
  if (answer) return answer
  if (triesUpgrades) {
    const trial = { ...everywhere, name: TRIAL, args: encode(upgradeCodec, upgrade) }
    return upgrades.refusalOf(upgrade) ?? trial
  }
  return { ...everywhere, name: MIGRATION, version, claims: EVERYTHING(true) }
}

function unlessTooLarge(answer: () => Answer): Answer {
  try {
    return answer()
  } catch {
    return refusal('too-large', 'The list of clients is too long to send.')
  }
}

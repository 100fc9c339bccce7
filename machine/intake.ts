import { NONE } from '../base/index.js'
import type { Command, LayoutView, Release } from '../byzcast/index.js'
import { encodeValue, equalBytes } from '../codec/index.js'
import { EVERY_ROLE } from '../config/cluster.js'
import { digestOfParts } from '../crypto/index.js'
import {
  answerKeyOf,
  type Application,
  areWithinLimits,
  type Claim,
  claimsWith,
  type CommandRequest,
  type Envelope,
  type Extension,
  faultOfEnvelope,
  type HookStage,
  isOpenEnded,
  levelTooLow,
  LIMITS,
  mayMiss,
  openEnvelope,
  type Operation,
  prepare,
  type Prepared,
  type Runs,
} from '../partitions/index.js'
import { type Answer, reduceModel, refusal } from '../response-models/index.js'
import { type CallMessage, type Rules, SNAPSHOT_EXPIRED } from '../wire/index.js'
import type { Indexes } from './indexes.js'
import type { Snapshots } from './snapshots.js'

/** What the entry group adds to a call. */
export type Stamp = Pick<Command, 'id' | 'now' | 'seed' | 'origin' | 'issued'>

/** Where a call is checked. */
export interface Intake {
  readonly layout: LayoutView
  readonly group: string
  readonly release: Release
  readonly runs: Runs
  readonly rules: Rules
  readonly indexes: Pick<Indexes, 'unbuilt'>
  readonly snapshots: Pick<Snapshots, 'find'>
}

/** A call with its arguments checked, and all that it claims. */
interface Routed {
  readonly prepared: Prepared
  readonly envelope: Envelope | undefined
  /** Its arguments as they were sent, without the envelope. */
  readonly sentArgs: Uint8Array
  readonly claims: readonly Claim[]
  readonly destinations: readonly string[]
}

export const NO_ARGUMENTS = encodeValue([])

const quoted = (name: string): string => JSON.stringify(name.slice(0, 64))
const unknownCommand = (application: Application, name: string): Answer =>
  refusal('unknown-command', `${application.name} ${application.version} has no command ${quoted(name)}.`)

/**
 * Checks a call where it enters, and works out where it goes. No other group repeats any of this, so a
 * hostile client cannot make two partitions disagree.
 */
export function checkCall(
  intake: Intake,
  caller: Command['caller'] | undefined,
  { name, model, args }: CallMessage,
  { id, now, seed, origin, issued }: Stamp,
): Command | Answer {
  const { layout, group, rules } = intake
  const { application, models } = intake.release
  if (!caller) return refusal('not-authorized', "This key is not among the cluster's clients.")
  const operation = name.startsWith('@') && !issued ? undefined : application.operations.get(name)
  if (!operation) return unknownCommand(application, name)
  if (!models.has(model)) {
    return refusal(
      'unknown-model',
      `There is no response model ${quoted(model)}. List it in @application's models.`,
    )
  }
  // A command that another issued was allowed when the first of its chain was.
  const roles = issued ? undefined : operation.roles
  if (roles?.length === 0) return refusal('not-authorized', `Only other commands may issue ${name}.`)
  if (roles && !caller.roles.some((role) => role === EVERY_ROLE || roles.includes(role))) {
    return refusal('not-authorized', `${name} needs one of these roles: ${roles.join(', ')}.`)
  }
  if (!rules.hasDataModel && (operation.discover || application.indexes.size > 0)) {
    const feature = operation.discover
      ? `${name} discovers its keys, which`
      : `${application.name} has indexes, which`
    // One that nobody would hear of again waits for the raise.
    return issued ? { kind: 'overloaded' } : { kind: 'failure', failure: levelTooLow(feature) }
  }
  const routed = route(intake, operation, args, caller, id, 'check')
  if ('kind' in routed) return routed
  const { prepared, envelope, claims, destinations } = routed
  const refused =
    envelope && refusalOf(intake, operation, envelope, { model, caller, issued, claims: prepared.claims })
  if (refused) return refused
  const entry = layout.tree.entryFor(destinations)
  if (entry !== group) {
    const remedy = "The client's cluster file or application differs from the replicas'."
    return refusal('wrong-group', `This call enters at ${entry}, not at ${group}. ${remedy}`)
  }
  return {
    id,
    version: application.version,
    name,
    args: prepared.args,
    model,
    atomic: operation.kind === 'command',
    claims,
    destinations,
    now,
    seed,
    caller,
    extension: rules.hasDataModel
      ? extensionOf(intake, operation, routed, caller, issued !== undefined)
      : undefined,
    callsOut: operation.callsOut,
    origin,
    issued,
  }
}

/** The group where a command that another has issued enters, or why it cannot run. */
export function entryOf(
  intake: Intake,
  { name, args }: CommandRequest,
  caller: Command['caller'],
  task: number,
): string | Answer {
  const { application } = intake.release
  const operation = application.operations.get(name)
  if (!operation) return unknownCommand(application, name)
  const routed = route(intake, operation, args, caller, task, 'route')
  return 'kind' in routed ? routed : intake.layout.tree.entryFor(routed.destinations)
}

function route(
  { layout, release, runs, rules }: Intake,
  operation: Operation,
  bytes: Uint8Array,
  caller: Command['caller'],
  subject: number,
  stage: HookStage,
): Routed | Answer {
  const { envelope: given, args } = rules.hasDataModel
    ? openEnvelope(bytes)
    : { envelope: undefined, args: bytes }
  const { valueForm } = rules
  const attempt = runs.hooksOf(subject, operation)(stage, ({ maxSteps }) =>
    prepare(operation, args, { maxSteps, valueForm }),
  )
  if (!attempt.ok) return { kind: 'failure', failure: attempt.failure }
  const prepared = attempt.value
  // Only a command that can need further claims may be given them.
  const envelope =
    given?.guess && !mayMiss(release.application, operation) ? { ...given, guess: undefined } : given
  const claims = envelope ? claimsWith(envelope, prepared.claims, caller.key) : prepared.claims
  if (envelope && !areWithinLimits(claims))
    return refusal(
      'too-large',
      `${operation.name} claims more than ${LIMITS.claims} keys and ranges. Split the call.`,
    )
  return {
    prepared,
    envelope,
    sentArgs: args,
    claims,
    destinations: layout.partitioner.destinations(operation.kind, claims),
  }
}

function refusalOf(
  { snapshots }: Intake,
  operation: Operation,
  envelope: Envelope,
  { model, caller, issued, claims }: Pick<Command, 'model' | 'caller' | 'issued' | 'claims'>,
): Answer | undefined {
  if (envelope.timer && (!issued || operation.kind !== 'command'))
    return refusal('invalid-arguments', 'Only a group can run a timer, and only as a @command.')
  const fault = faultOfEnvelope(envelope, operation, claims, model === reduceModel.name)
  if (fault) return { kind: 'failure', failure: fault }
  if (envelope.snapshot !== undefined && !snapshots.find(envelope.snapshot, caller.key))
    return { kind: 'failure', failure: SNAPSHOT_EXPIRED }
  return undefined
}

function extensionOf(
  { release, indexes, snapshots }: Intake,
  operation: Operation,
  { prepared, envelope, sentArgs, claims, destinations }: Routed,
  caller: Command['caller'],
  isIssued: boolean,
): Extension | undefined {
  const { isUntransformed = false } = prepared
  const mayLack = operation.kind === 'command' && destinations.length > 1 && claims.some(isOpenEnded)
  if (!envelope && !isUntransformed && !mayLack && !mayMiss(release.application, operation)) return undefined
  const { guess, idempotencyKey, timer, snapshot } = envelope ?? {}
  const isWider = guess !== undefined || idempotencyKey !== undefined || timer !== undefined
  return {
    declared: isWider ? prepared.claims : undefined,
    discovers: operation.discover,
    guess,
    isUntransformed,
    sentArgs: isIssued && !equalBytes(sentArgs, prepared.args) ? Buffer.from(sentArgs) : undefined,
    idempotency:
      idempotencyKey === undefined
        ? undefined
        : {
            key: answerKeyOf(idempotencyKey, caller.key),
            fingerprint: digestOfParts([encodeValue(operation.name), sentArgs]),
          },
    timer,
    snapshot,
    unbuilt:
      snapshot === undefined ? indexes.unbuilt : (snapshots.find(snapshot, caller.key)?.unbuilt ?? NONE),
  }
}

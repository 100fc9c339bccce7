import type { Command, LayoutView, Release } from '../byzcast/index.js'
import { encodeValue } from '../codec/index.js'
import { EVERY_ROLE } from '../config/cluster.js'
import { type Application, type CommandRequest, prepare, type Runs } from '../partitions/index.js'
import { type Answer, refusal } from '../response-models/index.js'
import type { CallMessage } from '../wire/index.js'

/** What the entry group adds to a call. */
export type Stamp = Pick<Command, 'id' | 'now' | 'seed' | 'origin' | 'issued'>

/** Where a call is checked. */
export interface Intake {
  readonly layout: LayoutView
  readonly group: string
  readonly release: Release
  readonly runs: Runs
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
  { layout, group, release, runs }: Intake,
  caller: Command['caller'] | undefined,
  { name, model, args }: CallMessage,
  { id, now, seed, origin, issued }: Stamp,
): Command | Answer {
  const { application, models } = release
  if (!caller) return refusal('not-authorized', "This key is not among the cluster's clients.")
  const operation = name.startsWith('@') ? undefined : application.operations.get(name)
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
  const prepared = runs.hooksOf(id, operation)('check', (maxSteps) => prepare(operation, args, maxSteps))
  if (!prepared.ok) return { kind: 'failure', failure: prepared.failure }
  const { claims } = prepared.value
  const destinations = layout.partitioner.destinations(operation.kind, claims)
  const entry = layout.tree.entryFor(destinations)
  if (entry !== group) {
    const remedy = "The client's cluster file or application differs from the replicas'."
    return refusal('wrong-group', `This call enters at ${entry}, not at ${group}. ${remedy}`)
  }
  const { version } = application
  const atomic = operation.kind === 'command'
  return {
    id,
    version,
    name,
    args: prepared.value.args,
    model,
    atomic,
    claims,
    destinations,
    now,
    seed,
    caller,
    callsOut: operation.callsOut,
    origin,
    issued,
  }
}

/** The group where a command that another has issued enters, or why it cannot run. */
export function entryOf(
  { layout, release: { application }, runs }: Intake,
  { name, args }: CommandRequest,
  task: number,
): string | Answer {
  const operation = application.operations.get(name)
  if (!operation) return unknownCommand(application, name)
  const prepared = runs.hooksOf(task, operation)('route', (maxSteps) => prepare(operation, args, maxSteps))
  if (!prepared.ok) return { kind: 'failure', failure: prepared.failure }
  return layout.tree.entryFor(layout.partitioner.destinations(operation.kind, prepared.value.claims))
}

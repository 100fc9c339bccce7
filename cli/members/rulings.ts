/** The ways out for a group that is stuck. Its log cannot carry them, so they go to each replica. */
import { setTimeout as sleep } from 'node:timers/promises'
import { ByzgroveError } from '../../base/index.js'
import { encode, fromHex, toHex } from '../../codec/index.js'
import { inspectCluster, type OpenConnection, type ReplicaStatus } from '../../runtime/index.js'
import {
  isSameRun,
  type ReplicaReport,
  rulesAt,
  type Ruling,
  type SignedChange,
  signedChangeCodec,
} from '../../wire/index.js'
import { REACH_TIMEOUT_MS } from '../target.js'
import { type Edit, levelTooLow } from './edits.js'

const TIMEOUT_MS = 30_000
const POLL_MS = 250

type Reporting = ReplicaStatus & { readonly report: ReplicaReport }

const idsOf = (statuses: readonly ReplicaStatus[]): string => statuses.map(({ id }) => id).join(', ')

function refuse(code: 'invalid-change' | 'unsafe-change', problem: string): never {
  throw new ByzgroveError(code, problem)
}

async function membersOf(open: OpenConnection, group: string): Promise<ReplicaStatus[]> {
  return (await inspectCluster(open, REACH_TIMEOUT_MS)).filter((status) => status.group === group)
}

const reporting = (members: readonly ReplicaStatus[]): Reporting[] =>
  members.filter((member): member is Reporting => member.report !== undefined)

const stuckOn = (members: readonly ReplicaStatus[], run: { position: number; id: number }): Reporting[] =>
  reporting(members).filter(({ report }) => report.stuck.some((each) => isSameRun(each, run)))

const holding = (members: readonly ReplicaStatus[], position: number, summary: string): Reporting[] =>
  reporting(members).filter(
    ({ report: { unstable } }) => unstable?.position === position && unstable.summary === summary,
  )

/** Voids the earliest run that a quorum of the group is stuck on. */
export async function editVoid(open: OpenConnection, group: string): Promise<Edit> {
  const members = await membersOf(open, group)
  const { epoch, quorum, weakQuorum } = open.connection.committeeOf(group)
  const runs = reporting(members)
    .flatMap(({ report }) => report.stuck)
    .sort((a, b) => a.position - b.position || a.id - b.id)
  if (runs.length === 0) refuse('invalid-change', `No replica of ${group} is stuck on a command.`)
  const run = runs.find((each) => stuckOn(members, each).length >= quorum)
  if (!run) {
    const some = idsOf(reporting(members).filter(({ report }) => report.stuck.length > 0))
    const remedy = 'Start those that are down, or if others have finished it, use `byzgrove members adopt`.'
    refuse(
      'unsafe-change',
      `A void takes ${quorum} replicas that are stuck on one command. Stuck: ${some}. ${remedy}`,
    )
  }
  const stuck = stuckOn(members, run)
  if (stuck.filter(({ report }) => !rulesAt(report.protocol || 1)?.comparesRuns).length >= weakQuorum)
    throw levelTooLow('A void')
  const isSure = ({ report }: ReplicaStatus): boolean =>
    report?.stuck.some((each) => isSameRun(each, run) && each.isUnanswered) === true
  const unsure = members.filter((member) => !isSure(member))
  const { position, id, command } = run
  const risk =
    `${idsOf(unsure)} may have finished ${command}, and answered. ` +
    'If so, its caller may have been told of a result that this takes back.'
  return { change: { kind: 'void', group, epoch, position, id }, warnings: unsure.length > 0 ? [risk] : [] }
}

/** Adopts a replica's latest checkpoint, which it may still have to take. */
export async function editAdoption(open: OpenConnection, group: string, id: string): Promise<Edit> {
  for (const deadlineMs = performance.now() + TIMEOUT_MS; ; await sleep(POLL_MS)) {
    const members = await membersOf(open, group)
    const { report } = { ...members.find((member) => member.id === id) }
    if (!report) refuse('invalid-change', `${id} does not answer, so its state cannot be fetched.`)
    if (!report.stall)
      refuse('invalid-change', `${id} does not find ${group} stuck, so there is nothing to choose.`)
    const { unstable, differences, epoch } = report
    const isAfterDifferences = differences.every(
      (each) => !each.inWrites || each.position <= (unstable?.position ?? 0),
    )
    if (unstable && isAfterDifferences) {
      const holders = holding(members, unstable.position, unstable.summary)
      const others = members.filter((member) => !holders.some(({ id }) => id === member.id))
      const { position } = unstable
      const risk =
        `${idsOf(others)} will take the state of ${idsOf(holders)}. Every command stays, ` +
        'but where they differed, a caller may have been told of the other outcome.'
      const change = { kind: 'adopt', group, epoch, position, summary: fromHex(unstable.summary) } as const
      return { change, warnings: [risk] }
    }
    if (performance.now() > deadlineMs)
      refuse('invalid-change', `${id} has no checkpoint that could be adopted.`)
  }
}

/** Resolves once the group has acted on it. Doing so again is harmless. */
export async function applyRuling(
  open: OpenConnection,
  signed: SignedChange & { readonly change: Ruling },
  force: boolean,
): Promise<void> {
  const { connection } = open
  const { change } = signed
  const { group, position } = change
  const isPast = (report: ReplicaReport): boolean =>
    change.kind === 'void'
      ? report.executed >= position ||
        (report.stuck.length > 0 && !report.stuck.some((each) => isSameRun(each, change)))
      : report.stable >= position
  for (const deadlineMs = performance.now() + TIMEOUT_MS; ; await sleep(POLL_MS)) {
    const members = await membersOf(open, group)
    const committee = connection.committeeOf(group)
    const reports = committee.poll((key) => members.find((member) => member.key === key)?.report)
    if (reports.reaches('quorum', isPast)) return
    if (performance.now() > deadlineMs) {
      const causes =
        'Too few of its replicas are up and find it stuck, or too few administrators have signed.'
      throw new ByzgroveError('partition-unavailable', `${group} has not acted on the ruling. ${causes}`)
    }
    if (reports.reaches('weakQuorum', isPast) && change.kind === 'adopt') continue
    if (change.kind === 'adopt')
      checkHeld(holding(members, position, toHex(change.summary)), committee.weakQuorum, force)
    connection.send(committee.keys, { kind: 'ruling', change: encode(signedChangeCodec, signed) })
  }
}

/** The others give their own state up, so the adopted one must be there to fetch. */
function checkHeld(holders: readonly ReplicaStatus[], weakQuorum: number, force: boolean): void {
  if (holders.length === 0)
    refuse('unsafe-change', 'No replica has that state as its latest checkpoint any more. Propose it again.')
  if (holders.length < weakQuorum && !force)
    refuse(
      'unsafe-change',
      `Only ${idsOf(holders)} has that state, and may be faulty. If you trust it, add --force.`,
    )
}

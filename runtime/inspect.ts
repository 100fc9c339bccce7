/** Asks every replica how it is. Each answer is that replica's own word. */
import { setTimeout as sleep } from 'node:timers/promises'
import * as z from 'zod'
import { evidenceCodec, MAX_SUMMARY_BYTES, provesFault } from '../bft/index.js'
import { decodeValue, fromHex, tryDecode, unlessMalformed } from '../codec/index.js'
import type { Committee, Keyring, PublicKey } from '../crypto/index.js'
import { type EvidenceReport, isSameCode, type ReplicaReport, STALL_REASONS } from '../wire/index.js'
import { codeSchema } from './code-record.js'
import { MAX_NAME_WAIT_MS, type OpenConnection, type ReachOptions, whySilent } from './open-connection.js'

const count = z.number().nonnegative()
const name = z.string().max(256)

export const evidenceSchema = z.object({
  group: name,
  epoch: count,
  replica: name,
  key: name,
  view: count,
  position: count,
  proof: z.string().regex(/^([0-9a-f]{2}){1,1024}$/),
})

const reportSchema = z.object({
  group: name,
  epoch: count,
  // Release 0.1.0 reports none of the fields that have a default.
  protocol: count.default(1),
  highestProtocol: count.default(1),
  release: z
    .string()
    .regex(/^[\w.+-]{0,64}$/)
    .default('0.1.0'),
  code: codeSchema.default({}),
  sweepingVersions: z.array(count).max(64).default([]),
  sweep: z.object({ table: name, rows: count, halted: z.boolean() }).optional(),
  node: z
    .string()
    .regex(/^[\w.+-]{0,64}$/)
    .default(''),
  stall: z.object({ reason: z.enum(STALL_REASONS), message: z.string().max(65_536) }).optional(),
  stuck: z
    .array(
      z.object({ position: z.int().min(0), id: z.int().min(0), command: name, isUnanswered: z.boolean() }),
    )
    .max(64)
    .default([]),
  differences: z
    .array(z.object({ replica: name, position: count, command: name.optional(), inWrites: z.boolean() }))
    .max(64)
    .default([]),
  unstable: z
    .object({
      position: z.int().min(0),
      summary: z
        .string()
        .max(2 * MAX_SUMMARY_BYTES)
        .regex(/^([0-9a-f]{2})+$/),
    })
    .optional(),
  clockAheadMs: count.default(0),
  view: count,
  primary: z.boolean(),
  phase: z.enum(['serving', 'changing-view', 'recovering', 'fetching-state', 'not-a-member']),
  decided: count,
  executed: count,
  stable: count,
  digest: z.string().regex(/^[0-9a-f]{0,64}$/),
  version: count,
  versions: z.array(count).max(64),
  accessSerial: count,
  sessions: count,
  unsettled: count,
  tasks: count,
  pooled: count,
  channels: z
    .array(z.object({ neighbour: name, sent: count, received: count, unacknowledged: count }))
    .max(1024),
  evidence: z.array(evidenceSchema).max(256),
  counters: z.record(name, count),
  host: z.record(name, z.number()),
})

export interface ReplicaStatus {
  readonly id: string
  readonly group: string
  readonly key: PublicKey
  readonly address: string
  /** The URL of its metrics, if the cluster file gives one. */
  readonly metrics: string | undefined
  /** Absent if it did not answer, and then `problem` says why. */
  readonly report: ReplicaReport | undefined
  readonly problem: string | undefined
}

const POLL_MS = 5
const RESEND_MS = 250

/**
 * Gives up on a replica at `timeoutMs`, or as soon as dialling it has failed. It waits for names only while no replica
 * has answered, so that one dead name costs no more than one dead host.
 */
export async function inspectCluster(
  open: OpenConnection,
  timeoutMs: number,
  { waitsForNames }: Pick<ReachOptions, 'waitsForNames'> = {},
): Promise<ReplicaStatus[]> {
  const { connection, network, cluster } = open
  const reports = new Map<PublicKey, ReplicaReport>()
  const stopListening = connection.listen((from, message) => {
    if (message.kind !== 'report') return
    const report = reportSchema.safeParse(unlessMalformed(() => decodeValue(message.report))).data
    if (report) reports.set(from, report)
  })
  const startedMs = performance.now()
  const askedAtMs = new Map<PublicKey, number>()
  let namesMs = 0
  for (;;) {
    const nowMs = performance.now()
    const silent = connection
      .committees()
      .flatMap(({ group, epoch, keys }) =>
        keys.filter((key) => !reports.has(key)).map((key) => ({ group, epoch, key })),
      )
    const due = silent.filter(({ key }) => nowMs - (askedAtMs.get(key) ?? -Infinity) > RESEND_MS)
    for (const { group, epoch, key } of due) {
      askedAtMs.set(key, nowMs)
      connection.send([key], { kind: 'ask-handover', group, epoch })
      connection.send([key], { kind: 'inspect' })
    }
    if (waitsForNames && reports.size === 0 && silent.some(({ key }) => network.awaitsLookup(key)))
      namesMs = Math.min(nowMs - startedMs, MAX_NAME_WAIT_MS)
    if (nowMs - startedMs - namesMs > timeoutMs || silent.every(({ key }) => network.lastError(key))) break
    await sleep(POLL_MS)
  }
  stopListening()
  const listed = new Map(cluster.groups.flatMap(({ replicas }) => replicas.map((each) => [each.key, each])))
  return connection.committees().flatMap(({ group, membership }) =>
    membership.replicas.map(({ id, key, address }) => {
      const [report, entry] = [reports.get(key), listed.get(key)]
      const metrics = entry?.metrics === undefined ? undefined : `http://${entry.metrics}/metrics`
      const problem = report ? undefined : whySilent(network, key)
      return { id, group, key, address: entry?.address ?? address, metrics, report, problem }
    }),
  )
}

/** The versions for which a replica has other code than most of those that have loaded that version. */
export function differingCode({ report }: ReplicaStatus, all: readonly ReplicaStatus[]): number[] {
  return Object.entries(report?.code ?? {}).flatMap(([version, code]) => {
    const others = all.flatMap((status) => status.report?.code[version] ?? [])
    return 2 * others.filter((other) => isSameCode(other, code)).length > others.length ? [] : Number(version)
  })
}

/** Whether a report holds two contradicting votes by the replica that it names. */
export function isProven(
  report: EvidenceReport,
  committees: readonly Committee[],
  keyring: Keyring,
): boolean {
  const committee = committees.find(({ group, epoch }) => group === report.group && epoch === report.epoch)
  const evidence = tryDecode(evidenceCodec, fromHex(report.proof))
  const accused = evidence && committee?.membership.replicas[evidence.signer]
  if (accused?.key !== report.key || accused.id !== report.replica) return false
  const { view, position } = evidence!.first
  return view === report.view && position === report.position && provesFault(committee!, keyring, evidence!)
}

/** One proof against each replica. An accusation that does not check out is left out. */
export function provenEvidence(
  { cluster, connection }: OpenConnection,
  statuses: readonly ReplicaStatus[],
): EvidenceReport[] {
  const committees = [
    ...connection.committees(),
    ...cluster.groups.map(({ name }) => connection.layout.committeeOf(name)),
  ]
  const proven = new Map<string, EvidenceReport>()
  for (const report of statuses.flatMap((status) => status.report?.evidence ?? [])) {
    if (!proven.has(report.key) && isProven(report, committees, connection.keyring))
      proven.set(report.key, report)
  }
  return [...proven.values()]
}

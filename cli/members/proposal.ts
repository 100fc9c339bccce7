/** A change on its way between administrators, as a file that each can read and sign. */
import * as z from 'zod'
import { ByzgroveError } from '../../base/index.js'
import { MAX_SUMMARY_BYTES } from '../../bft/index.js'
import { fromHex, toHex } from '../../codec/index.js'
import { describeSetting, TUNING_NAMES } from '../../config/index.js'
import { label, publicKey, tuningSchema } from '../../config/schema.js'
import { digestOf, type Keyring } from '../../crypto/index.js'
import { readJsonFile } from '../../runtime/json-file.js'
import { replaceFile } from '../../storage/files.js'
import {
  type Change,
  changeStatement,
  DEFAULT_TRIAL_TIMEOUT_MS,
  LATEST_LEVEL,
  type SignedChange,
  upgradeIn,
} from '../../wire/index.js'

const count = z
  .int()
  .min(0)
  .max(2 ** 48)
const key = publicKey.toLowerCase()
const member = z.strictObject({ id: label, key, address: z.string().max(300), zone: label.optional() })
const client = z.strictObject({ name: label, key, roles: z.array(label).max(64) })

const proposalSchema = z.strictObject({
  format: z.literal(1),
  cluster: label,
  incarnation: label,
  change: z.discriminatedUnion('kind', [
    z.strictObject({
      kind: z.literal('members'),
      group: label,
      epoch: count,
      f: count,
      replicas: z.array(member).max(64),
    }),
    z.strictObject({
      kind: z.literal('access'),
      access: z.strictObject({
        serial: count,
        anyone: z.boolean(),
        clients: z.array(client).max(10_000),
        threshold: count,
        administrators: z.array(key).max(64),
      }),
    }),
    z.strictObject({ kind: z.literal('upgrade'), version: count }),
    z.strictObject({
      kind: z.literal('custom-upgrade'),
      version: count,
      from: count,
      attempt: count,
      dryRun: z.boolean(),
      skip: z.boolean(),
      timeoutMs: count,
    }),
    z.strictObject({
      kind: z.literal('settings'),
      settings: z.strictObject({
        level: count.min(2).max(LATEST_LEVEL),
        serial: count,
        tuning: tuningSchema.required().partial({ maxSteps: true, timeZone: true, locale: true }),
      }),
    }),
    z.strictObject({ kind: z.literal('clock'), serial: count }),
    z.strictObject({
      kind: z.literal('void'),
      group: label,
      epoch: count,
      position: count,
      id: z.int().min(0),
    }),
    z.strictObject({
      kind: z.literal('adopt'),
      group: label,
      epoch: count,
      position: count,
      summary: z
        .string()
        .max(2 * MAX_SUMMARY_BYTES)
        .regex(/^([0-9a-f]{2})+$/)
        .transform(fromHex),
    }),
  ]),
  signatures: z.array(z.strictObject({ key, signature: z.string().regex(/^[0-9a-f]{128}$/) })).max(64),
})

export interface Proposal extends SignedChange {
  readonly cluster: string
  readonly incarnation: string
}

export function readProposal(path: string): Proposal {
  const { change, signatures, cluster, incarnation } = readJsonFile(
    path,
    proposalSchema,
    'a proposal from `byzgrove members`',
  )
  const decoded = signatures.map(({ key, signature }) => ({ key, signature: fromHex(signature) }))
  return { cluster, incarnation, change: change as Change, signatures: decoded }
}

export function writeProposal(path: string, { cluster, incarnation, change, signatures }: Proposal): void {
  const written = signatures.map(({ key, signature }) => ({ key, signature: toHex(signature) }))
  const readable = change.kind === 'adopt' ? { ...change, summary: toHex(change.summary) } : change
  replaceFile(
    path,
    `${JSON.stringify({ format: 1, cluster, incarnation, change: readable, signatures: written }, undefined, 2)}\n`,
  )
}

export function signProposal(proposal: Proposal, keyring: Keyring): Proposal {
  const statement = changeStatement(
    { name: proposal.cluster, incarnation: proposal.incarnation },
    proposal.change,
  )
  const others = proposal.signatures.filter(({ key }) => key !== keyring.publicKey)
  const stale = others.find(({ key, signature }) => !keyring.verify(key, statement, signature))
  if (stale)
    throw new ByzgroveError('invalid-change', `The proposal has been edited since ${stale.key} signed it.`)
  return {
    ...proposal,
    signatures: [...others, { key: keyring.publicKey, signature: keyring.sign(statement) }],
  }
}

/** All that a signature agrees to. */
export function describeProposal({ cluster, incarnation, change }: Proposal): string[] {
  const heading = `In ${cluster} (${incarnation}),`
  if (change.kind === 'upgrade' || change.kind === 'custom-upgrade') {
    const { version, from, attempt, dryRun, skip, timeoutMs } = upgradeIn(change)!
    return [
      dryRun
        ? `${heading} the migration to version ${version} of the application is tried, and nothing changes.`
        : `${heading} version ${version} of the application takes effect.`,
      ...(attempt > 1 ? [`This is attempt ${attempt} since version ${from} took effect.`] : []),
      ...(skip ? ['The migrations of earlier versions that have yet to run are skipped.'] : []),
      ...(timeoutMs === DEFAULT_TRIAL_TIMEOUT_MS
        ? []
        : [`Calls may wait ${timeoutMs} ms while it is tried.`]),
    ]
  }
  if (change.kind === 'settings') {
    const { serial, level, tuning } = change.settings
    return [
      `${heading} change ${serial} of the settings puts protocol level ${level} in force, with this tuning:`,
      ...TUNING_NAMES.map((name) => `  ${name}=${describeSetting(tuning, name)}`),
    ]
  }
  if (change.kind === 'clock')
    return [
      `${heading} change ${change.serial} of the clock brings \`now\` back to the time on the replicas' hosts.`,
    ]
  if (change.kind === 'void') {
    return [
      `${heading} run ${change.id} at position ${change.position} of ${change.group} counts as failed.`,
      'A replica that is down or has been restarted may already have answered with its result.',
    ]
  }
  if (change.kind === 'adopt') {
    return [
      `${heading} the state of ${change.group} at position ${change.position} is the one with the digest ${toHex(digestOf(change.summary))}.`,
      'Replicas with another state give theirs up, and with it any outcome that they alone have answered with.',
    ]
  }
  if (change.kind === 'members') {
    const members = change.replicas.map(({ id, key, address, zone }) =>
      `  ${id} ${key} ${address} ${zone ?? ''}`.trimEnd(),
    )
    return [
      `${heading} ${change.group} begins epoch ${change.epoch} with f = ${change.f} and these replicas:`,
      ...members,
    ]
  }
  const { serial, anyone, clients, threshold, administrators } = change.access
  return [
    `${heading} change ${serial} of access lets ${anyone ? 'anyone call' : 'these clients call:'}`,
    ...clients.map(({ name, key, roles }) => `  ${name} ${key} ${roles.join(',')}`.trimEnd()),
    `Further changes need ${threshold} of these administrators:`,
    ...administrators.map((each) => `  ${each}`),
  ]
}

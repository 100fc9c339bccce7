import * as z from 'zod'
import { MAX_REPLICAS } from '../crypto/index.js'
import {
  A_LOCALE,
  A_TIME_ZONE,
  DEFAULT_BODY_TUNING,
  hostHasLocale,
  LOCALE_SYNTAX,
  MAX_NAME_CHARACTERS,
  STEPS_RANGE,
  TIME_ZONE_SYNTAX,
  timeZoneOnHost,
} from './body-tuning.js'
import { DEFAULT_INCARNATION } from './cluster-file.js'
import { DEFAULT_TUNING, type Tuning } from './cluster.js'
import { type BaseTuningName, TUNING_RANGES } from './tuning.js'

// The fields of a cluster file, for the reader and for editors. Each rule's error finishes the
// sentence "It must be ...".

const MAX_F = Math.floor((MAX_REPLICAS - 1) / 3)
const MAX_WORKERS = 64
export const MAX_APPS = 8
export const MAX_CLIENTS = 10_000
export const MAX_ROLES = 64
export const MAX_ADMINISTRATORS = 64
export const MAX_BOUND_CHARACTERS = 256

const integer = (min: number, max: number): z.ZodInt =>
  z
    .int({ error: `a whole number from ${min} to ${max}` })
    .min(min)
    .max(max)

const line = (max: number): z.ZodString =>
  z
    .string({ error: `one line of text, 1 to ${max} characters long` })
    .min(1)
    .max(max)
    .refine(
      (text) => !/[\p{Cc}\p{Cs}\p{Zl}\p{Zp}]/u.test(text),
      `one line of text with no control characters`,
    )

const folderName = (max: number): z.ZodString =>
  z
    .string({ error: `1 to ${max} ASCII letters, digits, "_" or "-", not starting with "-"` })
    .regex(new RegExp(`^[A-Za-z0-9_][A-Za-z0-9_-]{0,${max - 1}}$`))

export const label = line(64)
export const appPath = line(4096)
export const groupName = folderName(48)
export const replicaCount = integer(1, MAX_REPLICAS)
export const publicKey = z
  .string({ error: 'a public key of 64 hexadecimal digits, as `byzgrove keygen` prints it' })
  .regex(/^[0-9a-fA-F]{64}$/)

const counter = integer(0, 2 ** 48)
const faults = integer(0, MAX_F)
const endpoint = z.string({ error: 'host:port, or a multiaddr such as /ip4/192.0.2.1/tcp/7100' })

export const replicaSchema = z.strictObject({
  id: folderName(64).optional().describe('Names its data folder. Default: <group>-<index>.'),
  address: endpoint.describe('Where others reach it: host:port or a TCP multiaddr.'),
  key: publicKey.describe('Its Ed25519 public key.'),
  zone: label.optional().describe('What it can fail together with: a site or an owner.'),
  listen: endpoint.optional().describe('What it binds, where that differs from address.'),
  metrics: z
    .string({ error: 'host:port, such as 127.0.0.1:9100' })
    .optional()
    .describe('The host:port on which it serves metrics and health.'),
})

export const groupSchema = z
  .strictObject({
    auxiliary: z
      .boolean({ error: 'true or false' })
      .optional()
      .meta({ description: 'Orders and relays for its children, and holds no keys.', default: false }),
    from: z
      .union([z.string().max(MAX_BOUND_CHARACTERS), z.number()])
      .optional()
      .describe('Under range partitioning, the lowest key it owns. Numbers sort before strings.'),
    f: faults.optional().describe("How many faulty replicas it tolerates. Default: the file's f."),
    replicas: z
      .union([replicaCount, z.array(replicaSchema).min(1).max(MAX_REPLICAS)])
      .optional()
      .describe('A list, or a count to run on loopback with generated keys. Default: 3f+1.'),
    epoch: counter.optional().describe('How often its members have changed. `byzgrove members` writes it.'),
    since: counter.optional().describe('The log position of the last change. `byzgrove members` writes it.'),
    get children(): z.ZodOptional<z.ZodType> {
      return z
        .record(groupName, groupSchema.nullable())
        .nullable()
        .optional()
        .describe('The groups below it.')
    },
  })
  .meta({ id: 'group' })

export const clientSchema = z.strictObject({
  name: label.describe('A name for the client, unique in the file.'),
  key: publicKey.describe('Its Ed25519 public key.'),
  roles: z.array(label).max(MAX_ROLES).optional().describe("The roles it holds. '*' stands for all."),
})

export const administratorsSchema = z.strictObject({
  threshold: integer(1, MAX_ADMINISTRATORS).describe('How many of the keys must sign a change.'),
  keys: z.array(publicKey).min(1).max(MAX_ADMINISTRATORS).describe('Their Ed25519 public keys.'),
})

const setting = (name: BaseTuningName, description: string): z.ZodOptional<z.ZodInt> =>
  integer(...TUNING_RANGES[name])
    .optional()
    .meta({ description, default: DEFAULT_TUNING[name] })

const knownName = (what: string, syntax: RegExp, isKnown: (name: string) => boolean): z.ZodString =>
  z
    .string({ error: what })
    .max(MAX_NAME_CHARACTERS)
    .regex(syntax)
    .refine(isKnown, `${what}, and one that Node ${process.version} knows`)

export const tuningSchema = z.strictObject({
  viewTimeoutMs: setting('viewTimeoutMs', 'The wait before a primary is suspected.'),
  readTimeoutMs: setting('readTimeoutMs', 'How long a read may wait for other partitions.'),
  sessionTimeoutMs: setting('sessionTimeoutMs', 'How long an unused session lives.'),
  checkpointBatches: setting('checkpointBatches', 'The most batches between checkpoints.'),
  checkpointBytes: setting('checkpointBytes', 'The bytes that bring a checkpoint forward.'),
  maxUnsettled: setting('maxUnsettled', 'Unsettled commands admitted per set of destinations.'),
  maxSteps: integer(...STEPS_RANGE)
    .optional()
    .meta({
      description: 'The steps that one run of a body may take.',
      default: DEFAULT_BODY_TUNING.maxSteps,
    }),
  timeZone: knownName(A_TIME_ZONE, TIME_ZONE_SYNTAX, (name) => timeZoneOnHost(name) !== undefined)
    .optional()
    .meta({ description: 'The time zone that bodies see.', default: DEFAULT_BODY_TUNING.timeZone }),
  locale: knownName(A_LOCALE, LOCALE_SYNTAX, hostHasLocale)
    .optional()
    .meta({ description: 'The default locale of bodies.', default: DEFAULT_BODY_TUNING.locale }),
} satisfies Record<keyof Tuning, z.ZodType>)

export const fileSchema = z
  .strictObject({
    name: label.describe("The cluster's name. It is part of everything that is signed."),
    app: z
      .union([appPath, z.array(appPath).min(1).max(MAX_APPS)])
      .optional()
      .describe('The application, relative to this file. A list runs versions side by side.'),
    incarnation: label.optional().meta({
      description: 'Tells this life of the cluster from others with the same name and keys.',
      default: DEFAULT_INCARNATION,
    }),
    partitioning: z
      .enum(['hash', 'range'], { error: 'hash or range' })
      .optional()
      .meta({ description: 'How keys are divided between groups.', default: 'hash' }),
    f: faults.optional().meta({ description: 'How many faulty replicas each group tolerates.', default: 1 }),
    storage: z
      .enum(['disk', 'memory'], { error: 'disk or memory' })
      .optional()
      .meta({ description: 'Where replicas keep their logs and checkpoints.', default: 'disk' }),
    workers: integer(0, MAX_WORKERS)
      .optional()
      .describe('Worker threads per replica. 0 runs commands inline.'),
    tree: z
      .record(groupName, groupSchema.nullable())
      .meta({ description: 'The root group, by name.', minProperties: 1, maxProperties: 1 }),
    clients: z
      .union([z.literal('anyone'), z.array(clientSchema).max(MAX_CLIENTS), z.null()])
      .optional()
      .describe('Who may call. Unlisted clients are refused unless this is `anyone`.'),
    administrators: administratorsSchema.optional().describe('Who may change the running cluster.'),
    accessSerial: counter
      .optional()
      .describe('How often clients and administrators have changed. `byzgrove members` writes it.'),
    tuning: tuningSchema
      .nullable()
      .optional()
      .describe('What a new cluster starts with. `byzgrove members tune` changes it later.'),
  })
  .meta({ title: 'Byzgrove cluster' })

/** Whether fields starting `x-` are allowed, as a place to define anchors. */
export const takesExtensions = (schema: unknown): boolean => schema === fileSchema || schema === groupSchema

/** The content of cluster.schema.json. */
export function clusterJsonSchema(): Record<string, unknown> {
  return z.toJSONSchema(fileSchema, {
    target: 'draft-7',
    override({ zodSchema, jsonSchema }) {
      if (takesExtensions(zodSchema)) jsonSchema.patternProperties = { '^x-': {} }
    },
  })
}

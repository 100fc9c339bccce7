/** Who belongs to a group, who may call it, and the signed changes to either. */
import { type Checkpoint, isStable, MAX_SUMMARY_BYTES } from '../bft/index.js'
import { BARRIER, SNAPSHOT, MAX_GROUPS, MAX_ROLES, nameCodec } from '../byzcast/index.js'
import {
  added,
  bool,
  type Codec,
  encode,
  type Infer,
  list,
  optional,
  ownedBytes,
  struct,
  text,
  tryDecode,
  uint,
  union,
} from '../codec/index.js'
import type { Cluster } from '../config/cluster.js'
import {
  Committee,
  digestOf,
  type Keyring,
  lastingStatement,
  MAX_REPLICAS,
  type Membership,
  publicKeyCodec,
  signatureCodec,
} from '../crypto/index.js'
import { ROOTS_LIMIT } from '../state/index.js'
import { settingsCodec } from './levels.js'
import { runFields } from './runs.js'
import {
  attemptsCodec,
  DEFAULT_TRIAL_TIMEOUT_MS,
  numbered,
  sweepProgressCodec,
  type Upgrade,
  upgradeFields,
} from './upgrades.js'

const MAX_CLIENTS = 65_536
const MAX_ADMINISTRATORS = MAX_GROUPS

const memberCodec = struct({
  id: nameCodec,
  key: publicKeyCodec,
  address: text(512),
  zone: optional(nameCodec),
})

const members = { epoch: uint, f: uint, replicas: list(memberCodec, MAX_REPLICAS) }

export const membershipCodec: Codec<Membership> = struct({ ...members, since: uint })

/** What replicas sign at a checkpoint. With `next` set, the certificate hands the group over. */
export const summaryCodec = struct({ roots: ownedBytes(ROOTS_LIMIT), next: optional(membershipCodec) })

/** The committee that follows `old`, if `checkpoint` is its certificate of handover. */
export function successorOf(old: Committee, checkpoint: Checkpoint, keyring: Keyring): Committee | undefined {
  const next = tryDecode(summaryCodec, checkpoint.summary)?.next
  return next && isStable(old, keyring, checkpoint) ? new Committee(old.scope, next) : undefined
}

export const accessCodec = struct({
  /** Counts the changes to access. A group takes only a higher one. */
  serial: uint,
  anyone: bool,
  clients: list(
    struct({ name: nameCodec, key: publicKeyCodec, roles: list(nameCodec, MAX_ROLES) }),
    MAX_CLIENTS,
  ),
  /** With no administrators, nothing can be changed. */
  threshold: uint,
  administrators: list(publicKeyCodec, MAX_ADMINISTRATORS),
})
export type Access = Infer<typeof accessCodec>

export const changeCodec = union({
  members: { group: nameCodec, ...members },
  access: { access: accessCodec },
  /** The first attempt to leave the version before, with the default options. */
  upgrade: { version: uint },
  /** Raises the protocol level, or changes the tuning. */
  settings: { settings: settingsCodec },
  /** Any other upgrade. */
  'custom-upgrade': upgradeFields,
  /** Brings `now` back to the hosts' clocks. A group takes only a higher `serial` than its last. */
  clock: { serial: uint },
  /** Has a run count as failed, though not every member has promised. */
  void: { group: nameCodec, epoch: uint, ...runFields },
  /** Has every member sign this checkpoint, whatever its own state is. */
  adopt: { group: nameCodec, epoch: uint, position: uint, summary: ownedBytes(MAX_SUMMARY_BYTES) },
})
export type Change = Infer<typeof changeCodec>

/** A change for a group that is stuck. It goes to each member, and not through the log. */
export type Ruling = Extract<Change, { kind: 'void' | 'adopt' }>

export const isRuling = (change: Change): change is Ruling =>
  change.kind === 'void' || change.kind === 'adopt'

/** The upgrade that a change asks for, if it asks for one. */
export function upgradeIn(change: Change): Upgrade | undefined {
  if (change.kind === 'upgrade') return numbered({ version: change.version }, change.version - 1)
  return change.kind === 'custom-upgrade' ? change : undefined
}

/** The change that asks for an upgrade, in the form that every release knows if that can say it. */
export function changeFor(upgrade: Upgrade): Change {
  const { version, from, attempt, dryRun, skip, timeoutMs } = upgrade
  const isPlain =
    from === version - 1 && attempt === 1 && !dryRun && !skip && timeoutMs === DEFAULT_TRIAL_TIMEOUT_MS
  return isPlain ? { kind: 'upgrade', version } : { kind: 'custom-upgrade', ...upgrade }
}

export const signedChangeCodec = struct({
  change: changeCodec,
  signatures: list(struct({ key: publicKeyCodec, signature: signatureCodec }), MAX_ADMINISTRATORS),
})
export type SignedChange = Infer<typeof signedChangeCodec>

/** Why a change that this many administrators have signed is refused, if it is. */
export function faultOfSigners(signers: number, threshold: number): string | undefined {
  if (threshold === 0) return 'The cluster has no administrators.'
  return signers < threshold
    ? `The change is signed by ${signers} of the ${threshold} administrators it needs.`
    : undefined
}

/** What a group knows of itself. */
export const groupInfoCodec = struct({
  version: uint,
  access: accessCodec,
  membership: membershipCodec,
  /** From level 2 on, for a client that speaks it. */
  more: added(
    struct({
      settings: settingsCodec,
      /** False until the group has begun an epoch with those settings, and completed the handover. */
      isComplete: bool,
      attempts: attemptsCodec,
      sweep: optional(sweepProgressCodec),
      clockSerial: uint,
      /** How many indexes it does not yet know to be complete. */
      unbuilt: uint,
    }),
  ),
})
export type GroupInfo = Infer<typeof groupInfoCodec>

/** Byzgrove's own calls. Their names are in stored logs, and cannot change. */
export const RESERVED = {
  /** Its arguments are a signed change. */
  change: '@change',
  /** Answers with the group's `GroupInfo`. Its arguments are one byte, the client's level, or none for level 1. */
  info: '@standing',
  /** Has every group take a checkpoint at one cut. Its arguments are a random mark to know that by, and then the client's level in the same way. */
  backup: BARRIER,
  /** Has the group take a checkpoint now, and answers with its position. */
  checkpoint: '@checkpoint',
  /** Has the group record a table's changes, and answers with the number of the next. */
  watch: '@watch',
  /** From level 2, as are the next two. Takes a snapshot, and answers with its id. */
  snapshot: SNAPSHOT,
  /** Renews a snapshot's lease at the root, or ends it. */
  lease: '@lease',
  /** Answers with some of a table's rows in one partition, as a snapshot has them. */
  page: '@page',
} as const

export const MARK_BYTES = 32

export function changeStatement(cluster: Pick<Cluster, 'name' | 'incarnation'>, change: Change): Uint8Array {
  const scope = { cluster: cluster.name, incarnation: cluster.incarnation, group: '' }
  return lastingStatement(scope, 'change', digestOf(encode(changeCodec, change)))
}

/** Access as the cluster file gives it, in an order that does not depend on the file's. */
export function accessOf({ clients, administrators, accessSerial }: Cluster): Access {
  const listed = clients === 'anyone' ? [] : clients.map(({ name, key, roles }) => ({ name, key, roles }))
  return {
    serial: accessSerial ?? 0,
    anyone: clients === 'anyone',
    clients: listed.sort((a, b) => (a.key < b.key ? -1 : 1)),
    threshold: administrators?.threshold ?? 0,
    administrators: administrators?.keys.toSorted() ?? [],
  }
}

/** Administrators' changes, as each replica judges them in log order. */
import { encode, equalBytes, tryDecode } from '../codec/index.js'
import { type Cluster, faultOfRetuning, faultOfTuning } from '../config/index.js'
import type { Keyring } from '../crypto/index.js'
import { type Answer, refusal, success } from '../response-models/index.js'
import {
  type Access,
  type Change,
  changeStatement,
  faultOfSigners,
  isRuling,
  type Layout,
  membershipCodec,
  type Settings,
  settingsCodec,
  type SignedChange,
  signedChangeCodec,
  type Upgrade,
  upgradeIn,
} from '../wire/index.js'
import type { LogClock } from './clock.js'
import type { Directory } from './directory.js'
import type { GroupSettings } from './settings.js'

export interface ChangeContext {
  readonly layout: Layout
  readonly group: string
  readonly directory: Directory
  readonly settings: GroupSettings
  readonly keyring: Keyring
  readonly position: number
  readonly isTryingUpgrade: boolean
  readonly clock: LogClock
  resetClock(serial: number): void
  /** Takes new settings in this group, and sends them to its children. */
  adopt(settings: Settings): void
}

const APPLIED = success('applied')
export const KNOWN = success('already applied')
/** A newcomer's cluster file needs this position, and the group may need the newcomer to answer again. */
const inForceSince = (position: number): Answer => success(position)
const invalid = (message: string): Answer => refusal('invalid-change', message)

const MALFORMED = invalid('The change is malformed.')
const TRYING_UPGRADE = refusal('change-in-progress', 'An upgrade is being tried.')
const FORMAT_1_KINDS: readonly Change['kind'][] = ['members', 'access', 'upgrade']

/** Applies a signed change, or says why not. An upgrade is only approved: commands carry it out. */
export function applyChange(context: ChangeContext, encoded: Uint8Array): Answer | Upgrade {
  const { directory, settings } = context
  const signed = tryDecode(signedChangeCodec, encoded)
  if (!signed) return MALFORMED
  const { change } = signed
  const unauthorized = refusalOfSigners(context, signed)
  // Release 0.1.0 cannot decode the later kinds, and may be in the group. So all but a raise that is made are junk.
  if (!settings.rules.logHoldsSettings && !FORMAT_1_KINDS.includes(change.kind)) {
    const isRaise =
      !unauthorized && change.kind === 'settings' && change.settings.level > settings.latest.level
    return isRaise && changeSettings(context, change) === APPLIED ? APPLIED : MALFORMED
  }
  if (unauthorized) return unauthorized
  if (isRuling(change)) return invalid('A ruling goes to each replica, and not through the log.')
  if (change.kind === 'clock') return resetClock(context, change.serial)
  if (change.kind === 'members') return changeMembers(context, change)
  if (change.kind === 'access') return changeAccess(directory, change)
  return change.kind === 'settings' ? changeSettings(context, change) : upgradeIn(change)!
}

/** Why this change does not have the administrators' word, if it does not. */
export function faultOfSignatures(
  cluster: Cluster,
  { administrators, threshold }: Access,
  keyring: Keyring,
  { change, signatures }: SignedChange,
): string | undefined {
  const statement = changeStatement(cluster, change)
  const signers = administrators.filter((administrator) => {
    const signature = signatures.find(({ key }) => key === administrator)?.signature
    return signature && keyring.verify(administrator, statement, signature)
  })
  return faultOfSigners(signers.length, threshold)
}

function refusalOfSigners(
  { layout, directory, keyring }: ChangeContext,
  signed: SignedChange,
): Answer | undefined {
  const fault = faultOfSignatures(layout.cluster, directory.access, keyring, signed)
  return fault === undefined ? undefined : refusal('not-authorized', fault)
}

function resetClock(context: ChangeContext, serial: number): Answer {
  if (serial <= context.clock.serial) return KNOWN
  if (context.isTryingUpgrade) return TRYING_UPGRADE
  if (context.clock.isAdjusting) return refusal('change-in-progress', "The log's clock is being adjusted.")
  context.resetClock(serial)
  return APPLIED
}

/** The answer to an upgrade that asks for no later version than the one in force, or that is not at the root. */
export function answerUnlessNewer(
  { layout, group, directory }: ChangeContext,
  { version }: Upgrade,
): Answer | undefined {
  if (group !== layout.tree.root) return invalid('An upgrade enters at the root group.')
  if (version > directory.version) return undefined
  return version === directory.version ? KNOWN : invalid(`Version ${directory.version} is in force.`)
}

function changeSettings(
  context: ChangeContext,
  { settings: wanted }: Extract<Change, { kind: 'settings' }>,
): Answer {
  const { layout, group, directory } = context
  const { latest } = context.settings
  if (group !== layout.tree.root) return invalid('A change of settings enters at the root group.')
  if (equalBytes(encode(settingsCodec, wanted), encode(settingsCodec, latest))) return KNOWN
  if (wanted.serial !== latest.serial + 1)
    return invalid('The settings have changed since this was proposed. Propose it again.')
  if (wanted.level < latest.level)
    return invalid(`The protocol level is ${latest.level}, and cannot be lowered.`)
  const fault = faultOfRetuning(
    latest.tuning,
    wanted.tuning,
    Math.max(...directory.all.map(({ size }) => size)),
  )
  if (fault) return invalid(fault)
  // A migration must run under the settings that it was tried with, or it could fail after its trial has passed.
  if (context.isTryingUpgrade) return TRYING_UPGRADE
  context.adopt(wanted)
  return APPLIED
}

function changeMembers(context: ChangeContext, change: Extract<Change, { kind: 'members' }>): Answer {
  const { directory, settings, group, position } = context
  const { epoch, f, replicas } = change
  const { own } = directory
  const keys = replicas.map(({ key }) => key)
  if (change.group !== group) return invalid(`The change is for ${change.group}, and this is ${group}.`)
  const { since } = own.membership
  // New settings begin an epoch with the same keys, so from then on those do not show that this change began it.
  const isInForce = settings.rules.logHoldsSettings
    ? equalBytes(
        encode(membershipCodec, { epoch, f, replicas, since }),
        encode(membershipCodec, own.membership),
      )
    : epoch === own.epoch && f === own.membership.f && keys.join() === own.keys.join()
  if (isInForce) return inForceSince(since)
  if (epoch !== own.epoch + 1) {
    return invalid(
      `The change follows epoch ${epoch - 1}, but ${group} is in epoch ${own.epoch}. Propose it again.`,
    )
  }
  if (directory.previous)
    return refusal('change-in-progress', `${group} is still completing its last change.`)
  if (replicas.length < 3 * f + 1) return invalid(`f = ${f} needs at least ${3 * f + 1} replicas.`)
  if (new Set(keys).size < keys.length || new Set(replicas.map(({ id }) => id)).size < keys.length) {
    return invalid('Two replicas have the same key or id.')
  }
  const taken = directory.all.find((other) => other !== own && other.keys.some((key) => keys.includes(key)))
  if (taken) return invalid(`One of the keys belongs to a replica of ${taken.group}.`)
  const fault = settings.rules.logHoldsSettings && faultOfTuning(settings.latest.tuning, replicas.length)
  if (fault) return invalid(fault)
  directory.beginEpoch({ epoch, f, replicas, since: position })
  return inForceSince(position)
}

function changeAccess(directory: Directory, { access }: Extract<Change, { kind: 'access' }>): Answer {
  const current = directory.access
  if (JSON.stringify(access) === JSON.stringify({ ...access, ...current })) return KNOWN
  if (access.serial <= current.serial) {
    return invalid(
      `Access has changed since this was proposed (it is at ${current.serial}). Propose it again.`,
    )
  }
  const administrators = new Set(access.administrators)
  if (administrators.size < access.administrators.length) return invalid('An administrator is listed twice.')
  if (access.threshold < 1 || access.threshold > administrators.size) {
    return invalid(`The threshold must be between 1 and the ${administrators.size} administrators.`)
  }
  directory.setAccess(access)
  return APPLIED
}

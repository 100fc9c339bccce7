/** What groups tell each other. */
import { INSTANCE_BYTES } from '../base/index.js'
import {
  binary,
  bool,
  bytes,
  hex,
  type Infer,
  inserted,
  list,
  optional,
  ownedBytes,
  repeating,
  struct,
  text,
  uint,
  union,
  VALUE_LIMITS,
} from '../codec/index.js'
import { publicKeyCodec } from '../crypto/index.js'
import {
  claimsCodec,
  claimsOfGuess,
  extensionCodec,
  isWide,
  LIMITS,
  loadsCodec,
  requestCodec,
} from '../partitions/index.js'
import { MAX_ANSWER_BYTES, MAX_NAME_BYTES, shareCodec } from '../response-models/index.js'
import { MAX_GROUPS, MAX_LEVELS } from './limits.js'

export const MAX_ROLES = 256
/** A longer list of dependencies is split over several items. */
export const MAX_DEPENDENCIES = 4096
const MAX_SETTINGS_BYTES = 64 * 1024
const MAX_WRITES_BYTES = 3 * VALUE_LIMITS.bytes
/** A parcel stops growing here, but always takes its first item. */
export const PARCEL_TARGET_BYTES = 512 * 1024
export const MAX_PARCEL_BYTES = 4 * VALUE_LIMITS.bytes

export const nameCodec = text(MAX_NAME_BYTES)
export const instanceCodec = hex(INSTANCE_BYTES)

/** The call that a command came from. */
export const originCodec = struct({ instance: instanceCodec, session: uint, number: uint })

export const callerCodec = struct({
  key: publicKeyCodec,
  name: optional(nameCodec),
  roles: list(nameCodec, MAX_ROLES),
})

/** Who waits for the answer of a command that another command issued. */
export const replyToCodec = union({
  call: { group: nameCodec, session: uint, number: uint },
  step: { group: nameCodec, saga: uint, step: uint, undoing: bool },
  /** A call whose answer is also to be kept, under this key. */
  'idempotent-call': { group: nameCodec, session: uint, number: uint, key: binary(LIMITS.keyBytes) },
  /** The sweep of a partition, for one of its rows. */
  row: { group: nameCodec, version: uint, key: binary(LIMITS.keyBytes) },
})
export type ReplyTo = Infer<typeof replyToCodec>

/** A call as its entry group stamped it. No group below checks or refuses any of this. */
export const commandCodec = struct({
  /** The entry group's count of commands, and its depth. No two that reach one group are equal. */
  id: uint,
  version: uint,
  name: nameCodec,
  args: bytes(VALUE_LIMITS.bytes),
  model: nameCodec,
  /** True for a `@command`, false for a `@multicast`. Read it, and `callsOut`, through `kindOf`. */
  atomic: bool,
  claims: claimsCodec,
  destinations: repeating(list(nameCodec, MAX_GROUPS)),
  now: uint,
  seed: binary(64),
  caller: repeating(callerCodec),
  extension: inserted(extensionCodec),
  /** Whether its body or `finish` gives a plan in place of a bare result. */
  callsOut: bool,
  /** It has one of these two: it came from a client, or from another command. */
  origin: optional(originCodec),
  issued: optional(
    struct({
      depth: uint,
      /** From protocol level 2: the task that issued it. */
      task: inserted(struct({ home: nameCodec, id: uint, isBackground: bool })),
      replyTo: optional(replyToCodec),
    }),
  ),
})
export type Command = Infer<typeof commandCodec>

/** Its arguments are a view of a whole batch, which a command that waits for long must not keep alive. */
export function detached(command: Command): Command {
  command.args = Buffer.from(command.args)
  return command
}

/** Whether its guess claims a range over many first elements. */
export const isWideTry = ({ extension }: Command): boolean =>
  extension?.guess !== undefined && claimsOfGuess(extension.guess).some(isWide)

export const commandId = (serial: number, entryDepth: number): number => serial * MAX_LEVELS + entryDepth
export const entryDepthOf = (id: number): number => id % MAX_LEVELS

/** Which further rows an atomic command needs. Without `loads`, it is all that its claims hold. */
export const fetchCodec = struct({ round: uint, loads: optional(loadsCodec) })
export type Fetch = Infer<typeof fetchCodec>

const dependencies = list(uint, MAX_DEPENDENCIES)

/** For each partition that collected its share ahead of a holder: the last kept settlement that it had applied. */
export const asOfCodec = list(struct({ partition: nameCodec, serial: uint }), MAX_GROUPS)
export type AsOf = Infer<typeof asOfCodec>

export const itemCodec = union({
  /** Down: order this command. */
  relay: { command: commandCodec },
  /** Up: more of a command's dependencies, ahead of its report. */
  depends: { id: uint, on: dependencies },
  /** Up: the command has run in this whole subtree. */
  report: { id: uint, on: dependencies, asOf: inserted(asOfCodec), share: shareCodec },
  /** Down: the command is settled. An atomic one brings the writes that belong in this subtree. */
  settle: { id: uint, writes: bytes(MAX_WRITES_BYTES) },
  /** Down: nobody waits for this read or try any more. */
  abandon: { id: uint },
  /** Either way, toward `to`: a command that the task of another group issues. */
  issued: {
    to: nameCodec,
    home: nameCodec,
    task: uint,
    request: requestCodec,
    model: nameCodec,
    caller: callerCodec,
    depth: uint,
    isBackground: inserted(bool),
    replyTo: optional(replyToCodec),
  },
  /** Back to the home of an issued command: whether its entry group had room. `again` may come in its place. */
  receipt: { to: nameCodec, task: uint, accepted: bool },
  reply: { replyTo: replyToCodec, answer: ownedBytes(MAX_ANSWER_BYTES) },
  /** Down: the cluster's new settings, encoded. So no item of a higher level reaches a group before its raise. */
  settings: { settings: ownedBytes(MAX_SETTINGS_BYTES) },
  /** Down: an atomic command lacked rows. Report it again, with those too. */
  fetch: { id: uint, fetch: fetchCodec },
  /** Down: the snapshot's lease is over. */
  'snapshot-ended': { id: uint },
  /** Either way, to every group: a partition has swept all its rows for this version. */
  swept: { partition: nameCodec, version: uint },
  /** Back to the home of an issued command: it could not run yet, and this is its next try. */
  again: { to: nameCodec, task: uint, request: requestCodec, delayMs: uint },
  /** Down: as `settle`, when the entry group keeps the writes for commands that may have passed this one. */
  'settle-kept': { id: uint, serial: uint, writes: bytes(MAX_WRITES_BYTES) },
})
export type Item = Infer<typeof itemCodec>
export type AgendaItem = Extract<Item, { kind: 'issued' | 'receipt' | 'again' | 'reply' }>
export type SettlingItem = Exclude<Item, AgendaItem | { kind: 'settings' | 'snapshot-ended' | 'swept' }>

export const isAgendaItem = (item: Item): item is AgendaItem =>
  item.kind === 'issued' || item.kind === 'receipt' || item.kind === 'again' || item.kind === 'reply'

/** What groups tell each other. */
import {
  binary,
  bool,
  bytes,
  hex,
  type Infer,
  list,
  optional,
  ownedBytes,
  struct,
  text,
  uint,
  union,
  VALUE_LIMITS,
} from '../codec/index.js'
import { publicKeyCodec } from '../crypto/index.js'
import { claimsCodec } from '../partitions/index.js'
import { INSTANCE_BYTES } from '../ports/index.js'
import { MAX_NAME_BYTES, shareCodec } from '../response-models/index.js'
import { MAX_GROUPS, MAX_LEVELS } from './limits.js'

export const MAX_ROLES = 256
/** A longer list of dependencies is split over several items. */
export const MAX_DEPENDENCIES = 4096
const MAX_WRITES_BYTES = 3 * VALUE_LIMITS.bytes
/** A parcel stops growing here, but always takes its first item. */
export const PARCEL_TARGET_BYTES = 512 * 1024
export const MAX_PARCEL_BYTES = 4 * VALUE_LIMITS.bytes

export const nameCodec = text(MAX_NAME_BYTES)
export const instanceCodec = hex(INSTANCE_BYTES)

/** The call that a command came from. */
export const originCodec = struct({ instance: instanceCodec, session: uint, number: uint })
export type Origin = Infer<typeof originCodec>

/** A call as its entry group stamped it. No group below checks or refuses any of this. */
export const commandCodec = struct({
  /** The entry group's count of commands, and its depth. No two that reach one group are equal. */
  id: uint,
  version: uint,
  name: nameCodec,
  args: bytes(VALUE_LIMITS.bytes),
  model: nameCodec,
  /** Whether the body runs once over all destinations, and not at each. */
  atomic: bool,
  claims: claimsCodec,
  destinations: list(nameCodec, MAX_GROUPS),
  now: uint,
  seed: binary(64),
  caller: struct({ key: publicKeyCodec, name: optional(nameCodec), roles: list(nameCodec, MAX_ROLES) }),
  /** Absent if no client waits for the answer. */
  origin: optional(originCodec),
})
export type Command = Infer<typeof commandCodec>

export const commandId = (serial: number, entryDepth: number): number => serial * MAX_LEVELS + entryDepth
export const entryDepthOf = (id: number): number => id % MAX_LEVELS

const dependencies = list(uint, MAX_DEPENDENCIES)

export const itemCodec = union({
  /** Down: order this command. */
  relay: { command: commandCodec },
  /** Up: more of a command's dependencies, ahead of its report. */
  depends: { id: uint, on: dependencies },
  /** Up: the command has run in this whole subtree. */
  report: { id: uint, on: dependencies, share: shareCodec },
  /** Down: the command is settled. An atomic one brings the writes that belong in this subtree. */
  settle: { id: uint, writes: ownedBytes(MAX_WRITES_BYTES) },
  /** Down: nobody waits for this read-only command any more. */
  abandon: { id: uint },
})
export type Item = Infer<typeof itemCodec>

import { type Infer, ownedBytes, struct, text, VALUE_LIMITS } from '../../codec/index.js'
import { LIMITS } from '../limits.js'

/** A command and its encoded arguments. */
export const requestCodec = struct({ name: text(LIMITS.nameBytes), args: ownedBytes(VALUE_LIMITS.bytes) })
export type CommandRequest = Infer<typeof requestCodec>

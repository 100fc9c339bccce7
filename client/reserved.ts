/** Byzgrove's own calls, whose names start with `@`. */
import { encode } from '../codec/index.js'
import { reduceModel } from '../response-models/index.js'
import { RESERVED, type SignedChange, signedChangeCodec } from '../wire/index.js'
import type { CallListener } from './call.js'
import type { Connection } from './connection.js'
import { DEFAULT_TIMEOUT_MS } from './limits.js'
import type { CallOptions } from './types.js'

/** The groups whose logs a change must go through. Each group keeps its own list of clients. */
export function groupsFor(connection: Connection, { change }: SignedChange): readonly string[] {
  const { tree } = connection.layout
  if (change.kind === 'members') return [change.group]
  return change.kind === 'access' ? tree.names : [tree.root]
}

/** Resolves once the group has applied the change, now or before. Submitting it again is harmless. */
export function submitChange(
  connection: Connection,
  group: string,
  signed: SignedChange,
  timeoutMs: number,
  listener: CallListener,
): void {
  callGroup(connection, group, RESERVED.change, encode(signedChangeCodec, signed), { timeoutMs }, listener)
}

/** Makes a reserved call that enters at one group. */
export function askGroup(
  connection: Connection,
  group: string,
  name: string,
  args: Uint8Array,
  options: CallOptions,
): Promise<unknown> {
  return new Promise((resolve, reject) =>
    callGroup(connection, group, name, args, options, { resolve, reject }),
  )
}

function callGroup(
  connection: Connection,
  group: string,
  name: string,
  args: Uint8Array,
  { signal, timeoutMs = DEFAULT_TIMEOUT_MS }: CallOptions,
  listener: CallListener,
): void {
  connection.submit({
    name,
    model: reduceModel.name,
    args,
    entry: group,
    destinations: [group],
    readOnly: false,
    fast: false,
    timeoutMs,
    signal,
    onParts: undefined,
    ...listener,
  })
}

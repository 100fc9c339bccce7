/** Byzgrove's own calls, whose names start with `@`. */
import { decode, encode } from '../codec/index.js'
import { reduceModel } from '../response-models/index.js'
import {
  type GroupInfo,
  groupInfoCodec,
  LATEST_LEVEL,
  RESERVED,
  type SignedChange,
  signedChangeCodec,
} from '../wire/index.js'
import type { CallListener } from './call.js'
import type { Connection } from './connection.js'
import { DEFAULT_TIMEOUT_MS } from './limits.js'
import { promised } from './listener.js'
import type { CallOptions } from './types.js'

/** The groups that a change is given to. Each keeps its own clients and clock, and the root passes the rest down. */
export function groupsFor(connection: Connection, { change }: SignedChange): readonly string[] {
  const { tree } = connection.layout
  if ('group' in change) return [change.group]
  return change.kind === 'access' || change.kind === 'clock' ? tree.names : [tree.root]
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

/** What a group's log says of its members, clients, version and settings. */
export async function readGroupInfo(
  connection: Connection,
  group: string,
  timeoutMs?: number,
): Promise<GroupInfo> {
  const encoded = await askGroup(connection, group, RESERVED.info, Uint8Array.of(LATEST_LEVEL), { timeoutMs })
  return decode(groupInfoCodec, encoded as Uint8Array)
}

/** Has every group take a checkpoint at one point in the order of commands, and note `mark` in it. */
export async function cutBackup(
  connection: Connection,
  mark: Uint8Array,
  options: CallOptions = {},
): Promise<void> {
  await promised((listener) => startCut(connection, mark, options, listener))
}

export function startCut(
  connection: Connection,
  mark: Uint8Array,
  options: CallOptions,
  listener: CallListener,
): void {
  const { root } = connection.layout.tree
  callGroup(connection, root, RESERVED.backup, Uint8Array.of(...mark, LATEST_LEVEL), options, listener)
}

/** Makes a reserved call that enters at one group. */
export function askGroup(
  connection: Connection,
  group: string,
  name: string,
  args: Uint8Array,
  options: CallOptions,
): Promise<unknown> {
  return promised((listener) => callGroup(connection, group, name, args, options, listener))
}

export function callGroup(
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

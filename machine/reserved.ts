/** The calls whose names start with `@`. They are Byzgrove's own, and go through the log like any other. */
import { type Command, type Pending, ready } from '../byzcast/index.js'
import { decodeValue, encode, encodeValue, unlessMalformed } from '../codec/index.js'
import type { PublicKey } from '../crypto/index.js'
import { EVERYTHING, MIGRATION } from '../partitions/index.js'
import { type Answer, reduceModel, refusal, success } from '../response-models/index.js'
import { type CallMessage, groupInfoCodec, RESERVED } from '../wire/index.js'
import type { BatchState } from './batch-state.js'
import { applyChange } from './changes.js'
import type { Directory } from './directory.js'
import type { Feed } from './feed.js'
import type { Stamp } from './intake.js'
import type { MachineOptions } from './options.js'
import { releaseOf } from './releases.js'

/** The part of the state machine that these calls act on. */
interface ReservedHost {
  readonly options: MachineOptions
  readonly batch: BatchState
  readonly directory: Directory
  readonly feed: Feed
}

const NO_ARGUMENTS = encodeValue([])
const needsRole = (role: string): Pending<Answer> =>
  ready(refusal('not-authorized', `This needs the role ${role}.`))

/** Gives the answer, or else a command to enter, which goes to every partition. */
export function takeReserved(
  { options, batch, directory, feed }: ReservedHost,
  key: PublicKey,
  call: CallMessage,
  stamp: Stamp,
): Command | Pending<Answer> {
  const { position } = batch
  const { layout, group, keyring, releases } = options
  const everywhere = (name: string, version: number, write: boolean): Command => ({
    ...stamp,
    version,
    name,
    args: NO_ARGUMENTS,
    model: reduceModel.name,
    callsOut: false,
    atomic: !write,
    claims: EVERYTHING(write),
    destinations: layout.partitioner.names,
    caller: { key, name: undefined, roles: [] },
  })
  switch (call.name) {
    case RESERVED.change: {
      const { revision } = directory
      const result = applyChange({ layout, group, directory, keyring, position }, call.args)
      // A replica that starts from an updated cluster file cannot replay the log from before the change.
      if (directory.revision > revision) batch.wantsCheckpoint = true
      return 'kind' in result ? ready(result) : everywhere(MIGRATION, result.upgradeTo, true)
    }
    case RESERVED.info: {
      const { version, access, own } = directory
      if (!directory.admits(key))
        return ready(refusal('not-authorized', "This key is not among the cluster's clients."))
      const encoded = encode(groupInfoCodec, { version, access, membership: own.membership })
      return ready(unlessTooLarge(() => success(encoded)))
    }
    case RESERVED.backup:
      if (!directory.mayBackUp(key)) return needsRole('backup')
      if (group !== layout.tree.root)
        return ready(refusal('wrong-group', 'A backup enters at the root group.'))
      return { ...everywhere(RESERVED.backup, directory.version, false), args: call.args.subarray(0, 32) }
    case RESERVED.checkpoint:
      if (!directory.mayObserve(key)) return needsRole('observer')
      batch.wantsCheckpoint = true
      return ready(success(position))
    case RESERVED.watch: {
      if (!directory.mayObserve(key)) return needsRole('observer')
      const table = unlessMalformed(() => decodeValue(call.args))
      const { tables } = releaseOf(releases, directory.version).application
      if (typeof table !== 'string' || !tables.has(table)) {
        return ready(
          refusal('unknown-table', `There is no such table. There are ${[...tables.keys()].join(', ')}.`),
        )
      }
      const start = feed.watch(table)
      return { job: undefined, get: () => success(start.get()) }
    }
    default:
      return ready(refusal('unknown-command', 'No command has a name that starts with @.'))
  }
}

function unlessTooLarge(answer: () => Answer): Answer {
  try {
    return answer()
  } catch {
    return refusal('too-large', 'The list of clients is too long to send.')
  }
}

/** The reserved calls that take a snapshot, renew it and page through its tables. */
import { type Command, type Pending, ready } from '../byzcast/index.js'
import { encode, tryDecode } from '../codec/index.js'
import { KEYS_END, TIMERS } from '../partitions/index.js'
import { type Answer, refusal, success } from '../response-models/index.js'
import {
  type CallMessage,
  leaseCodec,
  pageRequestCodec,
  RESERVED,
  SNAPSHOT_EXPIRED,
  SNAPSHOT_LIMITS,
} from '../wire/index.js'
import type { Directory } from './directory.js'
import type { MachineOptions } from './options.js'
import { releaseOf } from './releases.js'
import type { Snapshots } from './snapshots.js'

interface Host {
  readonly options: MachineOptions
  readonly directory: Directory
  readonly snapshots: Snapshots
}

const MALFORMED = refusal('invalid-arguments', 'The arguments are not those of this call.')
const EXPIRED: Answer = { kind: 'failure', failure: SNAPSHOT_EXPIRED }
const TOO_MANY = refusal(
  'too-many-snapshots',
  `A client key may have ${SNAPSHOT_LIMITS.perKey} snapshots open, and a cluster ${SNAPSHOT_LIMITS.inAll}. ` +
    'Close one, or wait for its lease to run out.',
)

export const isSnapshotCall = ({ name }: CallMessage): boolean =>
  name === RESERVED.snapshot || name === RESERVED.lease || name === RESERVED.page

/** `everywhere` is the command that the call would be, if it went to every partition. */
export function takeSnapshotCall(
  host: Host,
  call: CallMessage,
  everywhere: Command,
): Command | Pending<Answer> {
  const { options, directory, snapshots } = host
  const { key } = everywhere.caller
  if (!directory.admits(key))
    return ready(refusal('not-authorized', "This key is not among the cluster's clients."))
  if (call.name === RESERVED.page) return takePage(host, key, call.args)
  const lease = tryDecode(leaseCodec, call.args)
  if (!lease) return ready(MALFORMED)
  if (options.group !== options.layout.tree.root)
    return ready(refusal('wrong-group', 'A snapshot enters at the root group.'))
  if (call.name === RESERVED.snapshot)
    return snapshots.hasRoomFor(key) ? { ...everywhere, args: encode(leaseCodec, lease) } : ready(TOO_MANY)
  if (!snapshots.find(lease.snapshot, key)) return ready(EXPIRED)
  if (lease.leaseMs === 0) snapshots.end(lease.snapshot)
  else snapshots.renew(lease.snapshot, lease.leaseMs)
  return ready(success(undefined))
}

function takePage({ options, directory, snapshots }: Host, key: string, args: Uint8Array): Pending<Answer> {
  if (!directory.mayObserve(key)) return ready(refusal('not-authorized', 'This needs the role observer.'))
  const request = tryDecode(pageRequestCodec, args)
  if (!request || request.to > KEYS_END) return ready(MALFORMED)
  const { tables } = releaseOf(options.releases, directory.version).application
  if (request.prefix !== TIMERS && ![...tables.values()].some(({ prefix }) => prefix === request.prefix))
    return ready(
      refusal('unknown-table', `There is no such table. There are ${[...tables.keys()].join(', ')}.`),
    )
  const isOpen = snapshots.find(request.snapshot, key) && !snapshots.failureOf(request.snapshot)
  return isOpen ? snapshots.page(request) : ready(EXPIRED)
}

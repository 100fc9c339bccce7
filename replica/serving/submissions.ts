import { type Address, clientAddress, keyOf } from '../../base/index.js'
import { type Consensus, entryId, MAX_BATCH_ENTRIES } from '../../bft/index.js'
import { tryDecode } from '../../codec/index.js'
import type { Committee } from '../../crypto/index.js'
import type { MachineView } from '../../machine/index.js'
import { entryCodec, type Request, requestCodec, requestStatement } from '../../wire/index.js'
import type { Context } from '../context.js'
import type { Outbox } from './outbox.js'

/** The parts of a replica that take in a request. */
export interface SubmissionHost {
  readonly context: Context
  readonly committee: Committee
  readonly consensus: Consensus
  /** Absent while state is being fetched. The replica still orders. */
  readonly machine: MachineView | undefined
  readonly outbox: Outbox
}

/** Answers a client's request from what is already known, or else submits it for ordering. */
export function takeSubmission(host: SubmissionHost, from: Address, bytes: Uint8Array): void {
  const { context, committee, consensus, machine, outbox } = host
  const entry = tryDecode(entryCodec, bytes)
  if (entry?.kind !== 'request' || entry.key !== keyOf(from)) return
  const request = tryDecode(requestCodec, entry.request)
  if (!request || (machine && isAnswered(host, machine, from, request))) return
  // A request that only lists what is done goes to every member, and a redirect would count against the primary.
  const isDoneList = request.kind === 'calls' && request.calls.length === 0
  if (!isDoneList && committee.keys[consensus.primary] !== context.keyring.publicKey) {
    context.send(from, { kind: 'redirect', ...outbox.primaryHint() })
  }
  const submission = { bytes, source: entry.key }
  if (!consensus.hasRoomFor(submission)) return context.count('request-dropped')
  const id = entryId(bytes)
  // Ordering a late request again would put a replica that is behind further behind.
  if (consensus.isUnderWay(id)) return context.count('request-repeated')
  const statement = requestStatement(committee, entry.request)
  if (!context.keyring.verify(entry.key, statement, entry.signature)) return context.count('bad-signature')
  consensus.submit({ ...submission, id })
  consensus.forwardSoon()
}

function isAnswered(
  { context, outbox }: SubmissionHost,
  machine: MachineView,
  from: Address,
  request: Request,
): boolean {
  const key = keyOf(from)
  if (request.kind === 'open') {
    const session = machine.findSession(key, request.instance, request.serial)
    if (session) outbox.opened(clientAddress(key, request.instance), request.serial, session.id)
    return session !== undefined
  }
  const session = machine.session(request.session)
  if (!session) {
    // A session from a batch not yet applied here is unknown, not gone.
    if (Math.floor(request.session / MAX_BATCH_ENTRIES) > machine.position) return false
    const expired = { kind: 'expired', ...outbox.primaryHint(), session: request.session } as const
    const unseen = machine.unseenBy(key, request.session)
    if (unseen) context.send(from, { ...expired, unseen })
    // A client of release 0.1.0 can read only this form.
    context.send(from, { ...expired, unseen: undefined })
    return true
  }
  if (session.key !== key) return true
  if (request.kind === 'close') return false
  const { first, calls } = request
  // Only the start of a request may have been let in.
  if (!session.lacks(first, 1)) {
    context.count('answer-repeated')
    outbox.repeat(session, first, calls.length)
  }
  return !session.lacks(first, calls.length)
}

import { ByzgroveError } from '../base/index.js'
import { hasLoneSurrogate, VALUE_LIMITS } from '../codec/index.js'
import {
  BAD_IDEMPOTENCY_KEY,
  claimsWith,
  type Envelope,
  type Failure,
  faultOfEnvelope,
  hasOwnCode,
  inEnvelope,
  LIMITS,
  type Operation,
  prepare,
} from '../partitions/index.js'
import { reduceModel } from '../response-models/index.js'
import type { Layout } from '../wire/index.js'
import { type CallRequest, errorFor } from './call.js'

export type Route = Pick<CallRequest, 'args' | 'entry' | 'destinations' | 'readOnly'>

export interface Router {
  readonly layout: Layout
  readonly keyring: { readonly publicKey: string }
}

/** The entry group checks the arguments and the envelope again. Here they are checked to find that group. */
export function routeCall(
  { layout: { partitioner, tree }, keyring }: Router,
  operation: Operation,
  model: string,
  sentArgs: Uint8Array,
  envelope?: Envelope,
): Route {
  const prepared = prepare(operation, sentArgs)
  if (!prepared.ok) throw notSent(operation, prepared.failure)
  let { claims } = prepared.value
  let args = sentArgs
  if (envelope) {
    const fault = isUnsendable(envelope.idempotencyKey)
      ? BAD_IDEMPOTENCY_KEY
      : faultOfEnvelope(envelope, operation, claims, model === reduceModel.name)
    if (fault) throw errorFor(fault)
    claims = claimsWith(envelope, claims, keyring.publicKey)
    args = inEnvelope(envelope, sentArgs)
  }
  if (args.length > VALUE_LIMITS.bytes) {
    const message = `The arguments of ${operation.name}, with the keys that go beside them, are over ${VALUE_LIMITS.bytes} bytes.`
    throw new ByzgroveError('too-large', message)
  }
  const destinations = partitioner.destinations(operation.kind, claims)
  const readOnly = !operation.callsOut && !claims.some((claim) => claim.write)
  return { args, entry: tree.entryFor(destinations), destinations, readOnly }
}

const isUnsendable = (key: unknown): boolean =>
  key !== undefined &&
  (typeof key !== 'string' || hasLoneSurrogate(key) || Buffer.byteLength(key) > LIMITS.idempotencyKeyBytes)

/** No replica has heard of the call, so no log has the error. */
function notSent({ name }: Operation, cause: Failure): ByzgroveError {
  const { message, hint } = cause
  if (hint && hasOwnCode(cause, 'application-error'))
    return errorFor(cause, `${name} was not sent, since its schema, \`reads\` or \`writes\` threw: ${hint}`)
  return errorFor(cause, hint ? `${message} ${hint}` : message)
}

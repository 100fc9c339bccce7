import { ByzgroveError } from '../base/index.js'
import { decodeValue } from '../codec/index.js'
import { type Operation, prepare } from '../partitions/index.js'
import type { Layout } from '../wire/index.js'
import type { CallRequest } from './call.js'

export type Route = Pick<CallRequest, 'entry' | 'destinations' | 'readOnly'>

/** The entry group checks the arguments again. Here they are checked to find that group. */
export function routeCall({ partitioner, tree }: Layout, operation: Operation, args: Uint8Array): Route {
  const prepared = prepare(operation, args)
  if (!prepared.ok) {
    const { code, message, detail, hint } = prepared.failure
    throw new ByzgroveError(code, hint ? `${message} ${hint}` : message, { detail: decodeValue(detail) })
  }
  const { claims } = prepared.value
  const destinations = partitioner.destinations(operation.kind, claims)
  const readOnly = !operation.callsOut && !claims.some((claim) => claim.write)
  return { entry: tree.entryFor(destinations), destinations, readOnly }
}

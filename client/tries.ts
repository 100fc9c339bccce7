/** The answers that do not end a call, but have it sent again: with wider claims, later, or in an earlier level's form. */
import { equalBytes, inPlainForm } from '../codec/index.js'
import {
  type Failure,
  guessAfter,
  hasOwnCode,
  levelTooLow,
  NOT_YET,
  openEnvelope,
  UNREADABLE_ARGUMENTS,
} from '../partitions/index.js'
import { type CallRequest, errorFor } from './call.js'
import { type Route, routeCall, type Router } from './route.js'

export type NextTry =
  | { readonly kind: 'wider'; readonly route: Route }
  /** The group is at protocol level 1. */
  | { readonly kind: 'plain'; readonly route: Route }
  | { readonly kind: 'later' }

/** Nothing, if the failure is the call's answer. Throws a `ByzgroveError` if the next try cannot be made. */
export function nextTry(
  router: Router,
  { operation, model, args: sent }: Pick<CallRequest, 'operation' | 'model' | 'args'>,
  cause: Failure,
): NextTry | undefined {
  if (!operation) return undefined
  if (hasOwnCode(cause, NOT_YET.pending)) return { kind: 'later' }
  const { envelope, args } = openEnvelope(sent)
  const guess = guessAfter(cause, envelope?.guess)
  if (guess)
    return { kind: 'wider', route: routeCall(router, operation, model, args, { ...envelope, guess }) }
  if (cause.message !== UNREADABLE_ARGUMENTS.message) return undefined
  if (envelope?.idempotencyKey !== undefined) throw errorFor(levelTooLow('An idempotency key'))
  if (envelope?.guess) throw errorFor(levelTooLow('Finding keys while running'))
  const plain = inPlainForm(args)
  return equalBytes(plain, args)
    ? undefined
    : { kind: 'plain', route: routeCall(router, operation, model, plain, envelope) }
}

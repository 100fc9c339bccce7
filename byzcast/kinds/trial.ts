import { decodeValue, encodeValue } from '../../codec/index.js'
import { answerOf, joinFailures, type Share } from '../../response-models/index.js'
import { ready } from '../pending.js'
import { type Kind, NO_WRITES } from './kind.js'

/** The name that marks a trial, on the wire and on disk. */
export const TRIAL = '@trial'

/** Each share's value is a list. */
function joined(shares: readonly Share[]): Share {
  const failures = joinFailures(shares)
  if (failures.length > 0) return { value: undefined, failures }
  return { value: encodeValue(shares.flatMap(({ value }) => decodeValue(value!))), failures }
}

/**
 * Asks every group whether something would succeed there. It has no body, and reads every key. When its turn
 * comes in a group, the members find the answer outside the log, and order it as that group's share. So
 * replaying the log never needs the code that was tried. Its entry group sets its deadline.
 */
export const trial = (carrier: Kind): Kind => ({
  ...carrier,
  isTrial: true,
  runAtOnce: undefined,
  runShare: () => undefined,
  partOf: () => undefined,
  combine: (_executor, _command, shares) => joined(shares),
  conclude: (_executor, { shares }) => ({
    conclusion: ready({ answer: answerOf(joined(shares)) }),
    writes: NO_WRITES,
  }),
})

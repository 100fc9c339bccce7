/** The kinds of command: local, multicast, atomic, barrier, trial and snapshot. Only `kindOf` reads what tells them apart. */
import type { Command } from '../items.js'
import { atomic } from './atomic.js'
import { barrier, BARRIER } from './barrier.js'
import { type Ending, planOfBody, planOfFinish, resultOfBody, resultOfShares } from './endings.js'
import type { Kind } from './kind.js'
import { local } from './local.js'
import { multicast } from './multicast.js'
import { snapshot, SNAPSHOT } from './snapshot.js'
import { trial, TRIAL } from './trial.js'

export { BARRIER } from './barrier.js'
export type { Conclusion } from './endings.js'
export { FETCH_AFRESH, PASSING_BYTES } from './fetching.js'
export type { Kind, Lacked, Running, Settlement } from './kind.js'
export { SNAPSHOT } from './snapshot.js'
export { TRIAL } from './trial.js'

/** The kinds that one decorated method can have, by how many partitions a call reaches. */
interface ByReach {
  readonly one: Kind
  readonly several: Kind
}

const ofCommand = (ending: Ending): ByReach => ({ one: local(ending), several: atomic(ending) })
const ofMulticast = (ending: Ending): ByReach => ({ one: local(ending), several: multicast(ending) })

const COMMAND = { plain: ofCommand(resultOfBody), callingOut: ofCommand(planOfBody) }
const MULTICAST = { plain: ofMulticast(resultOfShares), callingOut: ofMulticast(planOfFinish) }
const BY_NAME = new Map<string, ByReach>([
  [BARRIER, { one: barrier(COMMAND.plain.one), several: barrier(COMMAND.plain.several) }],
  [TRIAL, { one: trial(MULTICAST.plain.one), several: trial(MULTICAST.plain.several) }],
  [SNAPSHOT, { one: snapshot(MULTICAST.plain.one), several: snapshot(MULTICAST.plain.several) }],
])

export function kindOf(command: Command): Kind {
  const decorated = command.atomic ? COMMAND : MULTICAST
  const kinds = BY_NAME.get(command.name) ?? (command.callsOut ? decorated.callingOut : decorated.plain)
  return command.destinations.length === 1 ? kinds.one : kinds.several
}

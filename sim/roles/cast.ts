import { decodeMessage, type Message } from '../../wire/index.js'
import { FREE, type Random, type ReplicaHost, type World } from '../world/index.js'
import { forger } from './forger.js'
import { censor, equivocator, miser, silent, slowPrimary, transferLiar, viewLiar } from './in-group.js'
import { mutator, replayer } from './meddlers.js'
import { replyLiar, reportLiar, staleReader, withholder } from './outward.js'
import { openingReplayer } from './session-abusers.js'
import { laggard, splitter } from './splitters.js'
import { dawdler, flooder, gatekeeper, stuffer } from './throttlers.js'
import { type Role, Traitor } from './traitor.js'

/**
 * Twins (Bano and others): a second, unaltered replica with the same key. Each is heard by a changing
 * half of the world, so that between them they contradict themselves in every way the protocol allows.
 */
function twins(traitor: Traitor): Role {
  const { world, host, random } = traitor
  const twin = world.addHost(`${host.id}-twin`, host.group, host.id)
  const periodMs = random.pick([200, 1000, Infinity])
  const salt = random.below(64)
  const withFirst = (address: string): boolean =>
    traitor.favours(address, salt + Math.floor(world.timeline.nowMs / periodMs))
  twin.interceptor = { outgoing: (to, message) => withFirst(to) || twin.transmit(to, message) }
  return { outgoing: (to, message) => (withFirst(to) ? message : undefined) }
}

const MAKERS = {
  flooder,
  'opening-replayer': openingReplayer,
  stuffer,
  gatekeeper,
  dawdler,
  silent,
  equivocator,
  censor,
  miser,
  'slow-primary': slowPrimary,
  'view-liar': viewLiar,
  splitter,
  laggard,
  forger,
  'transfer-liar': transferLiar,
  'reply-liar': replyLiar,
  'stale-reader': staleReader,
  'report-liar': reportLiar,
  withholder,
  replayer,
  twins,
  // A traitor's roles act in this order. The others expect well-formed messages, so this one is last.
  mutator,
} satisfies Record<string, (traitor: Traitor) => Role>

export type RoleName = keyof typeof MAKERS
const EVERY_ROLE = Object.keys(MAKERS) as RoleName[]
/** These do harm only under steady load, and where work has a cost. */
export const LOAD_ROLES: readonly RoleName[] = [
  'flooder',
  'opening-replayer',
  'stuffer',
  'gatekeeper',
  'dawdler',
]
export const ROLES = EVERY_ROLE.filter((name) => !LOAD_ROLES.includes(name))

/** Makes a replica Byzantine, and gives it a computer of unlimited speed. Twins must be made before the world starts. */
export function corrupt(
  world: World,
  host: ReplicaHost,
  names: readonly RoleName[],
  random: Random,
  loadEndsAtMs?: number,
): void {
  const traitor = new Traitor(world, host, random, loadEndsAtMs)
  host.costs = FREE
  const roles = EVERY_ROLE.filter((name) => names.includes(name)).map((name): Role => MAKERS[name](traitor))
  const hears = roles.filter((role) => 'incoming' in role)
  host.interceptor = {
    incoming(from, bytes) {
      const message = hears.length > 0 ? decodeMessage(bytes) : undefined
      return !message || hears.every((role) => role.incoming!(from, message))
    },
    outgoing(to, bytes) {
      const original = decodeMessage(bytes)
      let message: Message | undefined = host.replica && original
      for (const role of roles) if (message && role.outgoing) message = role.outgoing(to, message)
      if (message === original) host.transmit(to, bytes)
      else if (message) traitor.send(to, message)
    },
    tick: () => roles.forEach((role) => role.tick?.()),
  }
}

/** Parties that use up a group's room for sessions, records of calls and kept answers. */
import type { Connection } from '../../client/index.js'
import { NO_BYTES, tryDecode } from '../../codec/index.js'
import type { Committee, PublicKey } from '../../crypto/index.js'
import {
  type CallMessage,
  decodeMessage,
  encodeMessage,
  entryCodec,
  type Request,
  requestCodec,
  signRequest,
} from '../../wire/index.js'
import type { ClientHost, Random, World } from '../world/index.js'
import type { Role, Traitor } from './traitor.js'

export interface HogOptions {
  /** Each is a client's name. They need no role. */
  readonly names: readonly string[]
  /** How many sessions each asks each group for. */
  readonly sessions: number
  /** How many calls it makes in each session that it uses. At most `MAX_REQUEST_CALLS`. */
  readonly calls: number
  /** The mean time between one's openings. */
  readonly gapMs: number
  /** The default is refused, and so changes no table. One with a large result also takes room for answers. */
  readonly call?: CallMessage
}

const JUNK: CallMessage = { name: '', model: '', args: NO_BYTES }
const UNUSED_CHANCE = 0.3

/** Opens session after session, leaves some unused, and fills the rest with calls that it is never done with. */
class SessionHog {
  private readonly host: ClientHost
  /** The sessions that it has heard of, each with its group. */
  private readonly known = new Set<string>()
  private serial = 0

  constructor(
    private readonly world: World,
    name: string,
    private readonly options: HogOptions,
    private readonly random: Random,
  ) {
    this.host = world.addClient(name)
    this.host.deliver = (from, bytes) => {
      const message = decodeMessage(bytes)
      if (message?.kind === 'opened' && message.session !== undefined) this.onOpened(from, message.session)
    }
    world.timeline.after(0, () => this.open())
  }

  stop(): void {
    this.serial = this.options.sessions
    this.host.vanish()
  }

  private open(): void {
    const { connection } = this.host
    if (this.serial >= this.options.sessions) return
    const serial = ++this.serial
    for (const committee of connection.committees())
      this.submit(committee, { kind: 'open', instance: connection.instance, serial })
    this.world.timeline.after(2 * this.options.gapMs * this.random.next(), () => this.open())
  }

  private onOpened(from: PublicKey, session: number): void {
    const committee = this.host.connection.committees().find(({ keys }) => keys.includes(from))
    if (!committee || this.known.has(`${committee.group} ${session}`)) return
    this.known.add(`${committee.group} ${session}`)
    if (this.random.chance(UNUSED_CHANCE)) return
    const calls = new Array<CallMessage>(this.options.calls).fill(this.options.call ?? JUNK)
    this.submit(committee, { kind: 'calls', session, first: 0, done: [], calls })
  }

  private submit(committee: Committee, request: Request): void {
    const { keyring, connection } = this.host
    const entry = signRequest(keyring, committee, request)
    connection.send(committee.keys, { kind: 'submit', entry })
  }
}

/** Starts a hog for each name. The function that it returns stops them, and they leave their sessions open. */
export function startSessionHogs(world: World, options: HogOptions, random: Random): () => void {
  const hogs = options.names.map((name) => new SessionHog(world, name, options, random.fork()))
  return () => hogs.forEach((hog) => hog.stop())
}

/**
 * For each key, the oldest openings are kept, since a group forgets those first, and the latest requests for calls.
 * Together they fit one `forward`.
 */
const KEPT = { openings: 48, calls: 8 } as const
const HOLD_BACK_MS = 20

/**
 * Has a key's old openings ordered again whenever that key starts a session, and its old calls too. As the primary it
 * puts them between the opening and the session's first calls.
 */
export function openingReplayer({ host }: Traitor): Role {
  const kept = new Map<PublicKey, { openings: Uint8Array[]; calls: Uint8Array[] }>()
  return {
    incoming(from, message) {
      if (message.kind !== 'submit') return true
      const entry = tryDecode(entryCodec, message.entry)
      const { committee, consensus } = host.replica!.epochs
      if (entry?.kind !== 'request' || !consensus) return true
      const request = tryDecode(requestCodec, entry.request)
      const { openings, calls } = kept.get(entry.key) ?? { openings: [], calls: [] }
      kept.set(entry.key, { openings, calls })
      const old = { kind: 'forward' as const, entries: [...openings, ...calls] }
      if (request?.kind === 'open' && openings.length < KEPT.openings) openings.push(message.entry)
      if (request?.kind === 'calls' && calls.push(message.entry) > KEPT.calls) calls.shift()
      const primary = committee.keys[consensus.primary]!
      if (primary !== host.address) {
        if (request?.kind === 'open')
          host.transmit(primary, encodeMessage({ kind: 'consensus', epoch: committee.epoch, message: old }))
        return true
      }
      if (request?.kind !== 'calls' || request.first > 0) return true
      consensus.receive((consensus.primary + 1) % committee.keys.length, old)
      host.later(HOLD_BACK_MS, () => host.replica?.receive(from, encodeMessage(message)))
      return false
    },
  }
}

export interface VanishingOptions {
  /** The client whose key they all have. */
  readonly name: string
  readonly count: number
  /** The mean time between their starts. */
  readonly gapMs: number
  /** Makes one client's call, and calls `done` when it has ended in any way. */
  readonly call: (connection: Connection, done: () => void) => void
}

/**
 * Starts correct clients that each make a call and exit without `close()`, as serverless functions do. The function
 * that it returns keeps any more from starting.
 */
export function startVanishingClients(world: World, options: VanishingOptions, random: Random): () => void {
  let left = options.count
  const start = (): void => {
    if (left-- <= 0) return
    const host = world.addClient(options.name)
    options.call(host.connection, () => host.vanish())
    world.timeline.after(2 * options.gapMs * random.next(), start)
  }
  world.timeline.after(0, start)
  return () => void (left = 0)
}

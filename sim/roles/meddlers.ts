/** Roles that work by chance, and so find what the others were not written to look for. */
import { batchCodec } from '../../bft/index.js'
import { encode, tryDecode } from '../../codec/index.js'
import { encodeMessage, entryCodec, type Message } from '../../wire/index.js'
import { mutate } from './mutate.js'
import type { Role, Traitor } from './traitor.js'

const MEMORY = 256
/** Each injected entry costs the group a round, so a replayer that never tired would only slow the run. */
const MAX_INJECTIONS = 12

/** Changes one field of a message, and signs the result. */
export function mutator({ random }: Traitor): Role {
  const rate = random.pick([0.02, 0.1, 0.5])
  return { outgoing: (_to, message) => (random.chance(rate) ? mutate(message, random) : message) }
}

/** Sends old messages again, its own and others', and has old or altered entries ordered. */
export function replayer({ world, host, random }: Traitor): Role {
  const messages: Message[] = []
  const entries: Uint8Array[] = []
  let injections = 0
  const keep = <T>(kept: T[], item: T): void =>
    void (kept[kept.length < MEMORY ? kept.length : random.below(MEMORY)] = item)
  const overhear = (message: Message): void => {
    if (message.kind === 'submit') keep(entries, message.entry)
    const inner = message.kind === 'consensus' ? message.message : undefined
    if (inner?.kind !== 'status') keep(messages, message)
    if (inner?.kind === 'propose')
      for (const entry of tryDecode(batchCodec, inner.body)?.entries ?? []) keep(entries, entry)
  }
  const altered = (bytes: Uint8Array): Uint8Array => {
    const entry = tryDecode(entryCodec, bytes)
    try {
      return entry && random.chance(0.5) ? encode(entryCodec, mutate(entry, random)) : bytes
    } catch {
      return bytes
    }
  }
  return {
    incoming(_from, message) {
      overhear(message)
      return true
    },
    outgoing(_to, message) {
      overhear(message)
      return message
    },
    tick() {
      if (messages.length > 0)
        host.transmit(random.pick(world.hosts).address, encodeMessage(random.pick(messages)))
      if (entries.length === 0 || injections >= MAX_INJECTIONS || !random.chance(0.2)) return
      injections++
      const { committee, consensus } = host.replica!.epochs
      const message = { kind: 'forward' as const, entries: random.some(entries, 3).map(altered) }
      const primary = committee.keys[consensus?.primary ?? 0]!
      if (primary !== host.address)
        host.transmit(primary, encodeMessage({ kind: 'consensus', epoch: committee.epoch, message }))
      else consensus?.receive((consensus.primary + 1) % committee.keys.length, message)
    },
  }
}

/** Roles that work against their own group. */
import { keyOf } from '../../base/index.js'
import { batchCodec, NULL_BODY } from '../../bft/index.js'
import { decode, encode } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { entryCodec } from '../../wire/index.js'
import { flipBit } from './mutate.js'
import { inConsensus, type Role, type Traitor } from './traitor.js'

/** Stops talking at some point, to everyone or to half of them. */
export function silent(traitor: Traitor): Role {
  const { world, random } = traitor
  const [fromMs, toAll] = [2000 * random.next() ** 2, random.chance(0.5)]
  return {
    outgoing: (to, message) =>
      world.timeline.nowMs < fromMs || (!toAll && traitor.favours(to)) ? message : undefined,
  }
}

/** Proposes one batch to half of the group and another to the rest, and backs each with its votes. */
export function equivocator(traitor: Traitor): Role {
  const { random } = traitor
  const [salt, share] = [random.below(64), random.pick([0.2, 1])]
  const others = new Map<string, Uint8Array | undefined>()
  return inConsensus((to, message) => {
    if (!('view' in message && 'position' in message) || traitor.favours(to, salt)) return message
    const slot = `${message.view} ${message.position}`
    if (message.kind === 'propose' && !others.has(slot)) {
      const { time, entries } = decode(batchCodec, message.body)
      const other = { time: time + 1, entries: random.some(entries, random.between(0, entries.length)) }
      others.set(slot, random.chance(share) ? encode(batchCodec, other) : undefined)
    }
    const body = others.get(slot)
    if (message.kind === 'propose') return body ? { ...message, body } : message
    return body || random.chance(share / 4) ? { ...message, digest: digestOf(body ?? NULL_BODY) } : message
  })
}

/** Never hears of one client key or one neighbouring group, directly or through the backups. */
export function censor({ world, host, random }: Traitor): Role {
  const victim = random.pick([...world.clients, ...world.hosts.filter(({ group }) => group !== host.group)])
  const keys = (victim.group === undefined ? [victim] : world.hostsOf(victim.group)).map(({ address }) =>
    keyOf(address),
  )
  return {
    incoming: (from, message) =>
      !keys.includes(keyOf(from)) && !(message.kind === 'consensus' && message.message.kind === 'forward'),
  }
}

/** As primary, puts off or refuses calls for which there is room: now and then, or all of them. */
export function miser({ host, random }: Traitor): Role {
  const [share, refuses] = [random.pick([0.2, 1]), random.pick([0, 0.5, 1])]
  const prefaceOf = (_position: number, entries: readonly unknown[]): Uint8Array => {
    const rations = entries.map((_, index) => ({
      place: index + 1,
      calls: random.chance(share) ? 0 : 1,
      refusesRest: random.chance(refuses),
    }))
    return encode(entryCodec, { kind: 'rations', drains: random.chance(0.1), rations })
  }
  return { tick: () => void (host.replica && (host.replica.rationing.prefaceOf = prefaceOf)) }
}

/** Takes a call only once a backup has forwarded it, and then holds it until just before it would be suspected. */
export function slowPrimary(traitor: Traitor): Role {
  const delayMs = traitor.world.cluster.tuning.viewTimeoutMs * (0.75 + 0.2 * traitor.random.next())
  return {
    incoming: (_from, message) => message.kind !== 'submit',
    outgoing(to, message) {
      if (message.kind !== 'consensus' || message.message.kind !== 'propose') return message
      traitor.host.later(delayMs, () => traitor.send(to, message))
      return undefined
    },
  }
}

/** Hides what it has prepared, attests what it has not, doctors justifications, and cries wolf. */
export function viewLiar({ random }: Traitor): Role {
  return inConsensus((_to, message) => {
    if (message.kind === 'status') return { ...message, wish: message.wish + random.pick([1, 2, 2 ** 40]) }
    if (message.kind === 'view-change') {
      const { attestation, prepared, view } = message
      if (random.chance(0.6))
        return { ...message, attestation: { ...attestation, prepared: [] }, prepared: [] }
      const newer = <T extends object>(each: T): T => ({ ...each, view: view - 1 })
      const forged = prepared.map((each) => ({ ...newer(each), digest: digestOf(NULL_BODY) }))
      return {
        ...message,
        attestation: { ...attestation, prepared: attestation.prepared.map(newer) },
        prepared: forged,
      }
    }
    if (message.kind !== 'new-view') return message
    const { justification } = message
    const lies = [
      { ...justification, prepared: [] },
      {
        ...justification,
        prepared: [],
        attestations: justification.attestations.filter(
          ({ attestation }) => attestation.prepared.length === 0,
        ),
      },
      {
        ...justification,
        prepared: [],
        attestations: justification.attestations.map((each) => ({
          ...each,
          attestation: { ...each.attestation, prepared: [] },
        })),
      },
      {
        ...justification,
        attestations: justification.attestations.map(() => justification.attestations[0]!),
      },
    ]
    return { ...message, justification: random.pick([justification, ...lies]) }
  })
}

/** Misleads a replica that is catching up: wrong chunks, wrong batches, and positions far ahead. */
export function transferLiar(traitor: Traitor): Role {
  const { random, host } = traitor
  const inGroup = inConsensus((_to, message) => {
    if (message.kind === 'decided' || message.kind === 'body') return { ...message, body: NULL_BODY }
    if (message.kind === 'checkpoint') return { ...message, summary: flipBit(message.summary, random) }
    if (message.kind === 'horizon') return { ...message, wish: 0, stable: undefined }
    if (message.kind === 'status')
      return { ...message, decided: message.decided + random.pick([0, 5, 2 ** 40]) }
    if (message.kind !== 'stable') return message
    return {
      ...message,
      checkpoint: { ...message.checkpoint, position: message.checkpoint.position + 2 ** 40 },
    }
  })
  return {
    outgoing(to, message) {
      if (message.kind !== 'state-response') return inGroup.outgoing!(to, message)
      const lie = { ...message, response: flipBit(message.response, random) }
      if (random.chance(0.6)) return lie
      host.later(2000 * random.next(), () => traitor.send(to, random.pick([message, lie])))
      return undefined
    },
  }
}

/** Roles that work against deciding in two steps. */
import { append } from '../../base/index.js'
import type { Ballot } from '../../bft/index.js'
import { equalBytes } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { inConsensus, type Role, type Traitor } from './traitor.js'

/** How many positions back it remembers what its peers prepared. */
const REMEMBERED = 64

/**
 * Shows its prepare to some and its commit to others, so that one batch is decided by both paths or by one member alone.
 * In a change of view it hides what it accepted, or backs whatever rival it has heard of, in the latest view.
 */
export function splitter(traitor: Traitor): Role {
  const { random } = traitor
  const [salt, share] = [random.below(64), random.pick([0.3, 1])]
  const heard = new Map<number, Ballot[]>()
  const lieAbout = (own: Ballot, view: number): Ballot[] => {
    if (random.chance(0.3)) return []
    const rival = heard.get(own.position)?.findLast(({ digest }) => !equalBytes(digest, own.digest))
    return [{ ...(rival ?? own), view }]
  }
  const sending = inConsensus((to, message) => {
    if (message.kind === 'decision') return undefined
    if (message.kind === 'prepare' || message.kind === 'commit') {
      const isShown = traitor.favours(to, salt + message.position) === (message.kind === 'prepare')
      return isShown || !random.chance(share) ? message : undefined
    }
    if (message.kind !== 'view-change') return message
    const { stable, accepted } = message.attestation
    const lies = accepted?.flatMap((ballot) => lieAbout(ballot, message.view - 1))
    return { ...message, attestation: { stable, accepted: lies, prepared: [] }, prepared: [] }
  })
  return {
    ...sending,
    incoming(_from, sent) {
      const message = sent.kind === 'consensus' ? sent.message : undefined
      if (message?.kind !== 'prepare' && message?.kind !== 'propose') return true
      const { view, position } = message
      append(heard, position, {
        view,
        position,
        digest: 'body' in message ? digestOf(message.body) : message.digest,
      })
      heard.delete(position - REMEMBERED)
      return true
    },
  }
}

/** Casts no commit, and prepares promptly only while its peers are not waiting for it. Otherwise it is just in time. */
export function laggard(traitor: Traitor): Role {
  const delayMs = traitor.random.pick([3, 10, 45, 95])
  let lastCommitted = 0
  return {
    outgoing(to, sent) {
      if (sent.kind !== 'consensus') return sent
      const { message } = sent
      if (message.kind === 'commit' || message.kind === 'decision') return undefined
      if (message.kind !== 'prepare' || message.position <= lastCommitted + 2) return sent
      traitor.host.later(delayMs, () => traitor.send(to, sent))
      return undefined
    },
    incoming(_from, sent) {
      if (sent.kind === 'consensus' && sent.message.kind === 'commit') lastCommitted = sent.message.position
      return true
    },
  }
}

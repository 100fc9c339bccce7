/** Lies to observers, feeds and backups. All liars tell the same lie at one time, so that f of them agree. */
import { keyOf } from '../../base/index.js'
import { batchCodec, type Checkpoint, type Decision } from '../../bft/index.js'
import { decode, encode, encodeValue, tryDecode } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { decodeMessage, encodeMessage, type Message, type MessageOf, summaryCodec } from '../../wire/index.js'
import type { Random, ReplicaHost, World } from '../world/index.js'
import { flipBit } from './mutate.js'

/** How long one lie is kept to. */
const TURN_MS = 250

type Lies<Kind extends Message['kind']> = readonly ((message: MessageOf<Kind>) => MessageOf<Kind>)[]

function emptied({ certificate, body }: Decision): Decision {
  const { time = 0 } = { ...tryDecode(batchCodec, body) }
  return { certificate, body: encode(batchCodec, { time, entries: [] }) }
}

const withOwnDigest = ({ certificate, body }: Decision): Decision => ({
  certificate: { ...certificate, digest: digestOf(body) },
  body,
})

function withOtherRoots(checkpoint: Checkpoint): Checkpoint {
  const summary = decode(summaryCodec, checkpoint.summary)
  const roots = summary.roots.map((byte, at, all) => (at === all.length - 1 ? byte ^ 1 : byte))
  return { ...checkpoint, summary: encode(summaryCodec, { ...summary, roots }) }
}

const IN_LOG: Lies<'log'> = [
  (log) => ({ ...log, decisions: log.decisions.map(emptied) }),
  (log) => ({ ...log, decisions: log.decisions.map(emptied).map(withOwnDigest) }),
  (log) => ({ ...log, decisions: log.decisions.slice(1) }),
  (log) => ({ ...log, decisions: [], gone: true, epoch: log.epoch + 1 }),
  (log) => ({ ...log, stable: log.stable && withOtherRoots(log.stable) }),
  (log) => ({ ...log, stable: log.stable && { ...log.stable, position: log.stable.position + 64 } }),
  (log) => ({ ...log, more: { settings: undefined, voids: { upTo: 2 ** 40, proven: [] } } }),
]

const IN_CHANGES: Lies<'changes'> = [
  (page) => ({ ...page, changes: page.changes.slice(1) }),
  (page) => ({ ...page, changes: page.changes.map((change) => ({ ...change, value: encodeValue(-1) })) }),
  (page) => ({ ...page, changes: page.changes.map((change) => ({ ...change, value: undefined })) }),
  (page) => ({ ...page, changes: page.changes.toReversed() }),
  (page) => ({ ...page, changes: [...page.changes.slice(0, 1), ...page.changes.slice(0, -1)] }),
  (page) => ({ ...page, upTo: page.upTo + 3 }),
  (page) => ({ ...page, changes: [], expired: true }),
]

const IN_CUT: Lies<'cut'> = [
  (cut) => ({ ...cut, checkpoint: withOtherRoots(cut.checkpoint) }),
  (cut) => ({ ...cut, checkpoint: { ...cut.checkpoint, position: cut.checkpoint.position + 1 } }),
]

/** Adds these lies to whatever else the Byzantine replicas do. In some turns they leave a message to their roles. */
export function lieToReaders(
  world: World,
  liars: readonly ReplicaHost[],
  random: Random,
  note: (event: string) => void,
): void {
  const salt = random.below(1000)
  const told = new Set<string>()
  const inTurn = <T>(lies: readonly T[]): T | undefined =>
    lies[(salt + Math.floor(world.timeline.nowMs / TURN_MS)) % (lies.length + 1)]
  const lieIn = (message: Message | undefined): Message | undefined => {
    if (message?.kind === 'log') return inTurn(IN_LOG)?.(message)
    if (message?.kind === 'changes') return inTurn(IN_CHANGES)?.(message)
    if (message?.kind === 'cut') return inTurn(IN_CUT)?.(message)
    if (message?.kind !== 'state-response' || random.chance(0.5)) return undefined
    return { ...message, response: flipBit(message.response, random) }
  }
  for (const host of liars) {
    const roles = host.interceptor
    host.interceptor = {
      ...roles,
      outgoing(to, bytes) {
        const lie = to === keyOf(to) ? undefined : lieIn(decodeMessage(bytes))
        if (!lie) return roles?.outgoing ? roles.outgoing(to, bytes) : host.transmit(to, bytes)
        if (!told.has(lie.kind)) note(`lied-in-${lie.kind}`)
        told.add(lie.kind)
        host.transmit(to, encodeMessage(lie))
      },
    }
  }
}

/** Roles that work against clients and neighbouring groups. */
import { type Item, itemCodec, itemsOf, parcelHeaderCodec } from '../../byzcast/index.js'
import { encode, encodeValue, toHex, tryDecode, tryDecodeStart } from '../../codec/index.js'
import { answerCodec } from '../../response-models/index.js'
import { entryCodec, type Reply, requestCodec } from '../../wire/index.js'
import type { Role, Traitor } from './traitor.js'

/** All liars tell the same lie, so that f of them agree. */
const LIE = encodeValue([[0, -1]])
const lieIn = (reply: Reply): Reply => ({
  ...reply,
  answer: encode(answerCodec, { kind: 'value', value: LIE }),
})

/** Gives clients false answers, the first of them before anything is ordered. */
export function replyLiar(traitor: Traitor): Role {
  return {
    incoming(from, message) {
      const entry = message.kind === 'submit' ? tryDecode(entryCodec, message.entry) : undefined
      const request = entry?.kind === 'request' ? tryDecode(requestCodec, entry.request) : undefined
      if (request?.kind !== 'calls') return true
      const { session, first, calls } = request
      const primaryHint = {
        epoch: traitor.committee.epoch,
        primary: traitor.random.below(4),
        session,
      }
      const replies = calls.map((_, index) => lieIn({ number: first + index, answer: LIE, hint: undefined }))
      for (let times = 0; times < 2; times++) {
        traitor.send(from, { kind: 'answers', ...primaryHint, replies })
        traitor.send(from, { kind: 'expired', ...primaryHint, unseen: [{ first, count: calls.length }] })
      }
      return true
    },
    outgoing(_to, message) {
      if (message.kind === 'answers' || message.kind === 'read-answers')
        return { ...message, replies: message.replies.map(lieIn) }
      if (message.kind === 'verdict')
        return { ...message, answer: encode(answerCodec, { kind: 'value', value: LIE }) }
      if (message.kind === 'opened') return { ...message, session: 7 }
      if (message.kind !== 'parts') return message
      return { ...message, parts: message.parts.map((part) => ({ ...part, reply: lieIn(part.reply) })) }
    },
  }
}

/** Answers a fast read with what it said the time before, so as to agree with a replica that lags. */
export function staleReader(): Role {
  const subjects = new Map<string, string>()
  const said = new Map<string | undefined, Uint8Array>()
  return {
    incoming(from, message) {
      for (const [index, { name, model, args }] of message.kind === 'read' ? message.calls.entries() : []) {
        // The last bytes of the arguments are the keys. The first are a tag that never repeats.
        const subject = `${name} ${model} ${toHex(args.subarray(-2))}`
        if (message.kind === 'read') subjects.set(`${from} ${message.first + index}`, subject)
      }
      return true
    },
    outgoing(to, message) {
      if (message.kind !== 'read-answers') return message
      const replies = message.replies.map((reply) => {
        const subject = subjects.get(`${to} ${reply.number}`)
        const answer = said.get(subject) ?? reply.answer
        if (reply.answer.length > 0) said.set(subject, reply.answer)
        return { ...reply, answer }
      })
      return { ...message, replies }
    },
  }
}

function falsified(item: Item): Item[] {
  if (item.kind === 'report') return [{ ...item, on: [], share: { value: LIE, failures: [] } }]
  if (item.kind === 'relay')
    return [item, { ...item, command: { ...item.command, id: item.command.id + 2 ** 20 } }]
  return item.kind === 'settle' ? [{ kind: 'abandon', id: item.id }] : []
}

/** Signs false reports, invented commands, and acknowledgements of parcels that never came. */
export function reportLiar(): Role {
  return {
    outgoing(_to, message) {
      if (message.kind === 'ack') return { ...message, upTo: message.upTo + 50 }
      if (message.kind !== 'parcel') return message
      const header = tryDecodeStart(parcelHeaderCodec, message.parcel)!
      const items = [...itemsOf(message.parcel)].flatMap(falsified).map((item) => encode(itemCodec, item))
      return {
        ...message,
        parcel: Buffer.concat([encode(parcelHeaderCodec, { ...header, ack: header.ack + 50 }), ...items]),
      }
    },
  }
}

/** Keeps back some parcels and hurries others, differently for each neighbour. */
export function withholder(traitor: Traitor): Role {
  const { random, host } = traitor
  return {
    outgoing(to, message) {
      if (message.kind !== 'parcel' || random.chance(0.4)) return message
      if (random.chance(0.5)) host.later(1000 * random.next(), () => traitor.send(to, message))
      return undefined
    },
  }
}

import { batchCodec, MAX_BATCH_ENTRIES } from '../../bft/index.js'
import { decode, encode, tryDecode } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { entryCodec } from '../../wire/index.js'
import { inConsensus, type Role, type Traitor } from './traitor.js'

const EVERY_ENTRY = new Uint8Array(MAX_BATCH_ENTRIES / 8).fill(0xff)

/** As primary, alters the last argument of some requests in its batches. It vouches for every entry, whoever proposed it. */
export function forger({ random }: Traitor): Role {
  let last: { slot: string; body: Uint8Array } | undefined
  const altered = (bytes: Uint8Array): Uint8Array => {
    const entry = tryDecode(entryCodec, bytes)
    if (entry?.kind !== 'request' || !random.chance(0.3)) return bytes
    const request = Buffer.from(entry.request)
    request[request.length - 1]! ^= 1
    return encode(entryCodec, { ...entry, request })
  }
  const forged = new Map<number, Uint8Array>()
  return inConsensus((_to, message) => {
    if (message.kind === 'vouch')
      return { ...message, digest: forged.get(message.position) ?? message.digest, good: EVERY_ENTRY }
    if (message.kind !== 'propose') return message
    const slot = `${message.view} ${message.position}`
    if (last?.slot !== slot) {
      const { time, entries } = decode(batchCodec, message.body)
      last = { slot, body: encode(batchCodec, { time, entries: entries.map(altered) }) }
      forged.set(message.position, digestOf(last.body))
    }
    return { ...message, body: last.body }
  })
}

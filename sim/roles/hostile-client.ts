import { encode, encodeValue } from '../../codec/index.js'
import type { Committee } from '../../crypto/index.js'
import {
  type Change,
  changeStatement,
  decodeMessage,
  encodeMessage,
  type Request,
  signedChangeCodec,
  signRequest,
} from '../../wire/index.js'
import type { ClientHost, Random, World } from '../world/index.js'
import { flipBit } from './mutate.js'

/** The name of the key that hostile clients hold, and share with faulty replicas. */
export const HOSTILE_CLIENT = 'hostile'

const MAX_ACTS = 25

/**
 * A listed client that breaks every rule: it enters at the wrong group, reuses a number with other
 * content, signs badly for some replicas only, floods, and never waits for an answer.
 */
export class HostileClient {
  /** Its tags are negative. */
  readonly issued = new Map<number, { readonly name: string; readonly keys: readonly number[] }>()
  private readonly host: ClientHost
  private readonly sessions = new Map<string, number>()
  private acts = 0

  constructor(
    private readonly world: World,
    name: string,
    private readonly keyCount: number,
    private readonly random: Random,
  ) {
    const host = (this.host = world.addClient(name))
    host.deliver = (from, bytes) => {
      const message = decodeMessage(bytes)
      const group = world.hosts.find(({ address }) => address === from)?.group
      if (message?.kind === 'opened' && message.session !== undefined)
        this.sessions.set(group!, message.session)
    }
    world.timeline.after(0, () => this.act())
  }

  stop(): void {
    this.acts = MAX_ACTS
  }

  private act(): void {
    const { random, host } = this
    if (this.acts++ >= MAX_ACTS) return
    this.world.timeline.after(300 * random.next(), () => this.act())
    const committee = random.pick(host.connection.committees())
    const session = this.sessions.get(committee.group)
    if (session === undefined || random.chance(0.05)) {
      const open = this.sign(committee, {
        kind: 'open',
        instance: host.connection.instance,
        serial: random.below(3),
      })
      return committee.keys.forEach((key) => this.submit(key, open))
    }
    const first = random.chance(0.9) ? random.below(12) : 2 ** 47
    const request = (): Uint8Array =>
      random.chance(0.03)
        ? this.sign(committee, { kind: 'close', session })
        : this.sign(committee, { kind: 'calls', session, first, done: [], calls: [this.call(), this.call()] })
    const shared = request()
    for (const key of random.some(committee.keys, random.between(1, committee.keys.length))) {
      const entry = random.chance(0.5) ? shared : request()
      this.submit(key, random.chance(0.2) ? flipBit(entry, random) : entry)
      if (random.chance(0.1)) host.transmit(key, random.bytes(random.below(64)))
      if (random.chance(0.02)) for (let count = 0; count < 30; count++) this.submit(key, request())
    }
  }

  private call(): { name: string; model: string; args: Uint8Array } {
    const { random } = this
    const keys = Array.from({ length: random.between(1, 3) }, () => random.below(this.keyCount))
    const tag = -1 - this.issued.size
    this.issued.set(tag, { name: 'mark', keys })
    const call = {
      name: 'mark',
      model: random.pick(['direct', 'concat', 'reduce']),
      args: encodeValue([tag, keys]),
    }
    const spoilt = [
      { name: '__proto__' },
      { name: '@change' },
      { name: '@change', args: this.forgedChange() },
      { name: random.pick(['@migration', '@trial', '@row-migration/values']) },
      { model: 'constructor' },
      { args: Uint8Array.of(255, 1) },
    ]
    return random.chance(0.8) ? call : { ...call, ...random.pick(spoilt) }
  }

  /** Well formed, and signed by no administrator. */
  private forgedChange(): Uint8Array {
    const { random, world, host } = this
    const change = random.pick<Change>([
      {
        kind: 'settings',
        settings: { level: random.between(1, 3), serial: 1, tuning: world.cluster.tuning },
      },
      {
        kind: 'custom-upgrade',
        version: 2,
        from: 1,
        attempt: 1,
        dryRun: false,
        skip: true,
        timeoutMs: 60_000,
      },
    ])
    const signature = host.keyring.sign(changeStatement(world.cluster, change))
    const key = random.pick([host.keyring.publicKey, ...world.cluster.administrators!.keys])
    return encode(signedChangeCodec, { change, signatures: [{ key, signature }] })
  }

  private sign(committee: Committee, request: Request): Uint8Array {
    return signRequest(this.host.keyring, committee, request)
  }

  private submit(to: string, entry: Uint8Array): void {
    this.host.transmit(to, encodeMessage({ kind: 'submit', entry }))
  }
}

/** Makes one call whose code runs away, ends its process or differs between hosts, and rules if that is needed. */
import type { ByzgroveError } from '../../base/index.js'
import { encodeEntries } from '../../byzcast/index.js'
import { startCall } from '../../client/index.js'
import { encode, encodeValue, fromHex } from '../../codec/index.js'
import { encodeKey, STUCK_CAUSES } from '../../partitions/index.js'
import { reduceModel } from '../../response-models/index.js'
import { type Ruling, signedChangeCodec } from '../../wire/index.js'
import type { ClientHost, Random, ReplicaHost, World } from '../world/index.js'
import type { Ledger } from './ledger.js'

/** No other call has it. */
export const WRECKING_TAG = 0
/** No other call uses it. A try that claims a wide range is sent its row all the same. */
const STRAY_KEY = -1
const LOOK_EVERY_MS = 500
/** How many looks a stall lasts before the administrators step in, so that a void that needs none comes first. */
const PATIENT_LOOKS = 6
const PASSING_CODES = ['overloaded', 'partition-unavailable']
const VOID_CODES = ['did-not-finish']

export interface WreckerOptions {
  readonly world: World
  readonly random: Random
  readonly ledger: Ledger
  readonly keyCount: number
  /** Correct replicas that count among their group's f. */
  readonly fragile: readonly ReplicaHost[]
  readonly note: (event: string, subject?: string) => void
}

export class Wrecker {
  issued: { name: string; keys: number[] } | undefined
  isIdle = true
  private readonly client: ClientHost
  private strays: readonly string[] = []
  private failsEverywhere = false
  private readonly stalledLooks = new Map<ReplicaHost, number>()

  constructor(private readonly options: WreckerOptions) {
    this.client = options.world.addClient()
  }

  act(): void {
    const { random, keyCount, fragile } = this.options
    const keys = random.some([...new Array(keyCount).keys()], random.between(1, 2))
    const cause = random.pick(STUCK_CAUSES)
    const everywhere = (name: string, codes: readonly string[]) => (): void => {
      this.failsEverywhere = true
      this.call(name, keys, [cause], codes)
    }
    random.pick([
      () => this.call('runAway', keys, [], ['out-of-steps']),
      everywhere('wreck', VOID_CODES),
      everywhere('wreck', VOID_CODES),
      everywhere('wreckEach', VOID_CODES),
      everywhere('wreckDeclaring', VOID_CODES),
      everywhere('wreckReducing', ['result-unavailable']),
      () => this.call('wreckSome', keys, [cause, fragile.map(({ id }) => id)], ['ok']),
      () => this.stray(),
      () => this.stray(),
    ])()
    this.look()
  }

  /** One or two members of the key's group write another value than the rest. */
  private stray(): void {
    const { world, random, ledger } = this.options
    const group = this.client.connection.layout.partitioner.ownerOfKey(encodeKey(STRAY_KEY))
    const strays = random.some(world.hostsOf(group), random.between(1, 2))
    const stored = world.applications[0]!.tables.get('noise')!.prefix + encodeKey(STRAY_KEY)
    const rowOf = (isStray: boolean): Uint8Array => encodeEntries([[stored, encodeValue(isStray)]])
    for (const host of strays) ledger.excuse(host, { stray: rowOf(true), usual: rowOf(false) })
    this.strays = strays.map(({ id }) => id)
    this.call('stray', [STRAY_KEY], [this.strays], ['ok'])
  }

  private call(name: string, keys: number[], more: unknown[], expected: readonly string[]): void {
    const { world, ledger, note } = this.options
    const end = (code: string): void => {
      this.isIdle = true
      if (expected.includes(code) || PASSING_CODES.includes(code)) note(`${name}-${code}`)
      else ledger.fail('answers', `${name} ended with ${code}`)
    }
    this.issued = { name, keys }
    this.isIdle = false
    const operation = world.applications[0]!.operations.get(name)!
    startCall(
      this.client.connection,
      operation,
      reduceModel,
      [WRECKING_TAG, keys, ...more],
      { timeoutMs: Infinity },
      {
        resolve: () => end('ok'),
        reject: ({ code }: ByzgroveError) => end(code),
      },
    )
  }

  private look(): void {
    const { world, ledger } = this.options
    world.timeline.after(LOOK_EVERY_MS, () => this.look())
    for (const host of ledger.correctHosts) {
      const ruling = this.rulingFor(host)
      const looks = ruling ? (this.stalledLooks.get(host) ?? 0) + 1 : 0
      this.stalledLooks.set(host, looks)
      if (!ruling || looks < PATIENT_LOOKS) continue
      const change = encode(signedChangeCodec, world.signed(ruling))
      const members = world.hostsOf(host.group).map(({ address }) => address)
      this.client.connection.send(members, { kind: 'ruling', change })
      this.options.note(`ruled-${ruling.kind}`, host.id)
    }
  }

  private rulingFor({ id, group, replica }: ReplicaHost): Ruling | undefined {
    const { epoch = 0, unstable } = { ...replica?.report() }
    const run = replica?.supervisor.stuck[0]
    if (this.failsEverywhere && run) return { kind: 'void', group, epoch, position: run.position, id: run.id }
    if (this.strays.length === 0 || this.strays.includes(id) || !unstable) return undefined
    return { kind: 'adopt', group, epoch, position: unstable.position, summary: fromHex(unstable.summary) }
  }
}

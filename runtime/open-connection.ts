/** Runs a client for real: on libp2p and timers. */
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { ByzgroveError, INSTANCE_BYTES } from '../base/index.js'
import { Connection } from '../client/index.js'
import type { Cluster } from '../config/cluster.js'
import { createKeyring, type PublicKey } from '../crypto/index.js'
import { type ClientNetwork, startClientNetwork } from '../net/index.js'
import { startClock } from './clock.js'
import type { ObserverAddress } from './connect-options.js'
import { addressesOf, partyFingerprint } from './peers.js'

/** How long the root group is tried alone, before every group is. */
const ROOT_FIRST_MS = 500
const POLL_MS = 5
/** The longest that a time limit is put off for names. Three name servers that are silent take glibc this long. */
export const MAX_NAME_WAIT_MS = 30_000

export interface ReachOptions {
  readonly signal?: AbortSignal
  /** Whether the time limit starts only when each name has been looked up once. */
  readonly waitsForNames?: boolean
}

export interface OpenConnection {
  readonly cluster: Cluster
  readonly connection: Connection
  readonly network: ClientNetwork
  /** Waits until some replica has accepted the client, or says why none has. */
  reach(timeoutMs: number, options?: ReachOptions): Promise<void>
  close(): Promise<void>
}

/** Why a replica has not answered. The commonest reason otherwise repeats its address twice. */
export function whySilent(network: ClientNetwork, key: PublicKey): string {
  if (network.awaitsLookup(key)) return 'the lookup of its name has had no answer'
  const reason = network.lastError(key) ?? 'no answer'
  return /^connection error .*ECONNREFUSED/.test(reason) ? 'nothing is listening' : reason
}

/** Dials nothing yet. */
export async function openConnection(
  cluster: Cluster,
  seed: Uint8Array,
  observers: readonly ObserverAddress[] = [],
): Promise<OpenConnection> {
  const keyring = createKeyring(seed)
  if (observers.some(({ key }) => key === keyring.publicKey)) {
    throw new ByzgroveError(
      'bad-option',
      "An observer has this client's own key. Give each a key of its own.",
    )
  }
  const instance = randomBytes(INSTANCE_BYTES).toString('hex')
  const refusals = new Map<PublicKey, { code: string; reason: string }>()
  const network = await startClientNetwork({
    seed,
    instance,
    peers: [],
    fingerprint: partyFingerprint(cluster),
    log: () => {},
    receive: (from, message) => connection.receive(from, message),
    refused(peer, code, reason) {
      refusals.set(peer, { code, reason })
      connection.refused(peer, code, reason)
    },
  })
  const clock = startClock({ tick: () => connection.tick(), flush: () => network.flush() })
  const followMembers = (): void => {
    const members = connection.committees().flatMap(({ membership }) => membership.replicas)
    network.setPeers([...addressesOf(cluster, members), ...observers])
  }
  const connection = new Connection({
    cluster,
    keyring,
    instance,
    network,
    clock,
    observers,
    onNewMembers: followMembers,
  })
  followMembers()

  function agreedRefusal(): ByzgroveError | undefined {
    for (const committee of connection.committees()) {
      const heard = committee.poll((key) => refusals.get(key)).where(({ code }) => code !== 'overloaded')
      if (!heard.reaches('weakQuorum')) continue
      const { code, reason } = heard.values()[0]!
      return new ByzgroveError(code, `${committee.group} refused the connection: ${reason}.`)
    }
    return undefined
  }

  async function reach(timeoutMs: number, { signal, waitsForNames }: ReachOptions = {}): Promise<void> {
    const startedMs = performance.now()
    const everyone = connection.committees().flatMap(({ keys }) => keys)
    network.open(connection.committees()[0]!.keys)
    network.open(observers.map(({ key }) => key))
    const sought = [...everyone, ...observers.map(({ key }) => key)]
    let namesMs = 0
    while (!sought.some((key) => network.connected(key))) {
      const waitedMs = performance.now() - startedMs
      const refusal = agreedRefusal()
      if (refusal) throw refusal
      if (signal?.aborted)
        throw new ByzgroveError('unreachable', 'Connecting was aborted.', { cause: signal.reason })
      if (waitedMs > Math.min(ROOT_FIRST_MS, timeoutMs / 2)) network.open(everyone)
      if (waitsForNames && sought.some((key) => network.awaitsLookup(key)))
        namesMs = Math.min(waitedMs, MAX_NAME_WAIT_MS)
      if (waitedMs - namesMs > timeoutMs) {
        const { id, key, address } = cluster.groups[0]!.replicas[0]!
        const cause = `${id} at ${address}: ${whySilent(network, key)}`
        throw new ByzgroveError(
          'unreachable',
          `No replica of ${cluster.name} can be reached (${cause}). Is it running?`,
        )
      }
      await sleep(POLL_MS)
    }
  }

  let closing: Promise<void> | undefined
  async function close(): Promise<void> {
    connection.close()
    clock.stop()
    await network.close()
  }
  return { cluster, connection, network, reach, close: () => (closing ??= close()) }
}

/** Runs an observer for real. It is a client to its sources, and a server to its readers. */
import { randomBytes } from 'node:crypto'
import { INSTANCE_BYTES, keyOf, type Log } from '../base/index.js'
import type { Cluster } from '../config/index.js'
import { createKeyring } from '../crypto/index.js'
import {
  type ClientNetwork,
  type PeerAddress,
  type ReplicaNetwork,
  startClientNetwork,
  startReplicaNetwork,
} from '../net/index.js'
import { Observer } from '../observer/index.js'
import { rulesAt } from '../wire/index.js'
import { startClock } from './clock.js'
import { closingOnFailure } from './closers.js'
import { guardCode } from './code-record.js'
import { openData, withFolderTuning } from './data.js'
import type { LoadedApplication } from './load-application.js'
import { addressesOf, partyFingerprint } from './peers.js'
import { programOf } from './program.js'
import { startSafeguards } from './safeguards/index.js'

/** Stands where a replica's id does in a data folder's identity. No replica can have it. */
const OBSERVER_ID = '(observer)'

export interface ObserverHostOptions {
  readonly cluster: Cluster
  readonly group: string
  readonly releases: readonly LoadedApplication[]
  /** The digests of edited code that may run all the same. */
  readonly acceptedCode?: readonly string[]
  readonly seed: Uint8Array
  readonly dataPath: string
  readonly archive: boolean
  /** A multiaddr. Without it, nobody is served. */
  readonly listen?: string
  readonly upstream?: readonly PeerAddress[]
  readonly log: Log
  /** Gives up on starting, if the name to listen on is still being looked up. */
  readonly signal?: AbortSignal
  readonly onFatal: (error: unknown) => void
}

export function startObserver(
  options: ObserverHostOptions,
): Promise<{ value: string | undefined; close(): Promise<void> }> {
  const { group, releases, seed, archive, listen, upstream, log, onFatal } = options
  const cluster = withFolderTuning(options.cluster, options.dataPath)
  return closingOnFailure(async (onClose) => {
    const owner = { cluster, group, id: OBSERVER_ID, application: releases[0]!.application.name }
    const stores = await openData(owner, options.dataPath, onFatal)
    onClose(() => stores.close())
    const codeGuard = guardCode(
      options.dataPath,
      cluster.incarnation,
      releases,
      options.acceptedCode ?? [],
      log,
    )
    const safeguards = startSafeguards(options.dataPath, log, { observer: group })
    onClose(() => safeguards.close())
    const links: { up?: ClientNetwork; down?: ReplicaNetwork } = {}
    const clock = startClock({
      tick: () => links.up && observer.tick(),
      flush: () => [links.up?.flush(), links.down?.flush()],
    })
    onClose(() => clock.stop())
    const sources = (): readonly PeerAddress[] =>
      upstream ?? addressesOf(cluster, observer.committee.membership.replicas)
    const observer: Observer = new Observer({
      cluster,
      group,
      ...programOf({ cluster, releases, workers: 0, log, onFatal }),
      stores,
      archive,
      safeguards,
      clock,
      log,
      onFatal,
      keyring: createKeyring(seed),
      upstream: upstream?.map(({ key }) => key),
      network: {
        send: (to, message, priority) =>
          (to === keyOf(to) ? links.up : links.down)?.send(to, message, priority),
        levelOf: (client) => links.down?.levelOf(client),
        insistOn: (client, level) => links.down!.insistOn(client, level),
      },
      onInForce(settings, version) {
        stores.raiseFormat(rulesAt(settings.level).format)
        if (version !== undefined) codeGuard.onRun(version)
        links.down?.setFingerprint(partyFingerprint(cluster, settings), settings.level)
      },
      onNewMembers: () => links.up?.setPeers(sources()),
    })
    onClose(() => observer.close())
    const common = {
      seed,
      log,
      fingerprint: partyFingerprint(cluster, observer.context.settings),
      receive: observer.receive.bind(observer),
    }
    const instance = randomBytes(INSTANCE_BYTES).toString('hex')
    links.up = await startClientNetwork({ ...common, instance, peers: sources(), refused: () => {} })
    onClose(() => links.up!.close())
    if (listen === undefined) return undefined
    links.down = await startReplicaNetwork({
      ...common,
      listen,
      signal: options.signal,
      peers: [],
      admitsClient: (key) => observer.admits(key),
    })
    onClose(() => links.down!.close())
    return links.down.address
  })
}

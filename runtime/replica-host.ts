/** Runs a replica for real: on a disk, libp2p, timers and threads. */
import { randomBytes } from 'node:crypto'
import { availableParallelism } from 'node:os'
import { ByzgroveError, type Log } from '../base/index.js'
import { type ClusterFile, toCluster } from '../config/cluster-file.js'
import type { Cluster, ReplicaDescription } from '../config/cluster.js'
import { differingTuning, partitionsOf } from '../config/index.js'
import { type Committee, createKeyring, type PublicKey, type Tally } from '../crypto/index.js'
import { type ReplicaNetwork, startReplicaNetwork } from '../net/index.js'
import { Replica } from '../replica/index.js'
import { rulesAt } from '../wire/index.js'
import { startClock } from './clock.js'
import { closingOnFailure } from './closers.js'
import { guardCode } from './code-record.js'
import { firstLevelOf, isBlank, memoryData, openData, withFolderTuning } from './data.js'
import type { LoadedApplication } from './load-application.js'
import { Monitor, type Vitals } from './monitor.js'
import { performEffect } from './outside.js'
import { manifest } from './package.js'
import { addressesOf, replicaFingerprint } from './peers.js'
import { programOf } from './program.js'
import { startSafeguards } from './safeguards/index.js'
import { TwinWarnings } from './twin-warnings.js'
import { WorkMeter } from './work-meter.js'
import { withStandby } from './workers/index.js'

const MAX_DEFAULT_WORKERS = 16

export interface ReplicaHostOptions {
  readonly file: ClusterFile
  readonly releases: readonly LoadedApplication[]
  readonly seed: Uint8Array
  readonly dataPath: string
  readonly firstBoot: boolean
  /** The digests of edited code that may run all the same. */
  readonly acceptedCode?: readonly string[]
  readonly workers?: number
  readonly log: Log
  /** Gives up on starting, if a name to listen on is still being looked up. */
  readonly signal?: AbortSignal
  /** The replica has stopped by itself. The caller should close it. */
  readonly onFatal: (error: unknown) => void
}

/** Finds the replica that a key belongs to. */
export function seatOf(cluster: Cluster, key: PublicKey): ReplicaDescription & { group: string } {
  for (const { name, replicas } of cluster.groups) {
    const replica = replicas.find((each) => each.key === key)
    if (replica) return { ...replica, group: name }
  }
  const remedy = 'Use the key of a listed replica. After a change of members, run `byzgrove members export`.'
  throw new ByzgroveError(
    'unknown-replica',
    `The cluster file lists no replica with the key ${key}. ${remedy}`,
  )
}

/** Resolves once the replica listens. If it cannot start, nothing is left open. */
export function startReplica(
  options: ReplicaHostOptions,
): Promise<{ value: Replica; close(): Promise<void> }> {
  return closingOnFailure((onClose) => assemble(options, onClose))
}

function programFor(
  { file, releases, workers, firstBoot, log, onFatal }: ReplicaHostOptions,
  cluster: Cluster,
  group: string,
  onClose: (closer: () => unknown) => void,
): ReturnType<typeof programOf> {
  const count = workers ?? file.workers ?? Math.min(availableParallelism(), MAX_DEFAULT_WORKERS)
  const program = programOf({ cluster, releases, workers: count, log, onFatal })
  const replaysCommands = !firstBoot && partitionsOf(cluster).some(({ name }) => name === group)
  if (count === 0 || !replaysCommands) return program
  const ready = withStandby(program.workers)
  onClose(() => ready.dismiss())
  return { ...program, workers: ready }
}

async function assemble(
  options: ReplicaHostOptions,
  onClose: (closer: () => unknown) => void,
): Promise<Replica> {
  const { file, releases, seed, dataPath, firstBoot, acceptedCode = [], log, onFatal } = options
  const isInMemory = file.storage === 'memory'
  const cluster = isInMemory ? toCluster(file) : withFolderTuning(toCluster(file), dataPath)
  const meter = new WorkMeter()
  const keyring = meter.keyring(createKeyring(seed))
  const { id, group, address, listen = address, metrics } = seatOf(cluster, keyring.publicKey)
  const application = releases[0]!.application.name
  const program = programFor(options, cluster, group, onClose)
  const owner = { cluster, group, id, application }
  const data = isInMemory ? memoryData() : await openData(owner, dataPath, onFatal)
  onClose(() => data.close())
  const safeguards = startSafeguards(isInMemory ? undefined : dataPath, log, { replica: id })
  onClose(() => safeguards.close())
  const codeGuard = isInMemory
    ? undefined
    : guardCode(dataPath, cluster.incarnation, releases, acceptedCode, log)
  if (firstBoot && !isBlank(data.log)) {
    log('warn', 'This is not a first boot. Drop --first-boot, which is unsafe once the disk has been lost')
  } else if (!firstBoot && isBlank(data.log)) {
    log('warn', 'There is no data, so this replica must recover from a quorum. A new one needs --first-boot')
  }

  let network: ReplicaNetwork | undefined = undefined
  const tick = (): void => {
    replica.tick()
    replica.context.run(() => codeGuard?.review(replica.applier.machine))
  }
  const clock = startClock({ tick: () => network && tick(), flush: () => network?.flush() })
  onClose(() => clock.stop())
  const linked = (committee: Committee): Tally<true> =>
    committee.poll((key) => key === keyring.publicKey || network!.connected(key) || undefined)
  /** Links to a weak quorum of others include one to a correct replica, which would tell of new members. */
  const mayMissNews = (committee: Committee): boolean => {
    const { size } = linked(committee)
    const others = committee.group === group ? size - 1 : size
    return others < committee.weakQuorum && size < committee.size
  }
  const twins = new TwinWarnings({
    ownKey: keyring.publicKey,
    committee: () => replica.epochs.committee,
    peers: () => replica.peers(),
    log,
  })
  const monitor = new Monitor({ cluster: cluster.name, group, replica: id }, (): Vitals => {
    const report = replica.report()
    const { committee } = replica.epochs
    const cutOff = linked(committee).reaches('quorum') ? undefined : 'not linked to a quorum'
    const stalled = report.stall && `${report.stall.reason}: ${report.stall.message}`
    const notReady =
      report.phase === 'serving' ? (cutOff ?? stalled) : [report.phase, stalled ?? []].flat().join(', ')
    return {
      report,
      notReady,
      network: network!.stats(),
      diskBytes: data.diskBytes(),
      replicasRunningTwice: twins.count,
    }
  })
  onClose(() => monitor.close())
  const followDirectory = (): void => {
    network?.setPeers(addressesOf(cluster, replica.peers()))
    network?.dropClients((key) => !replica.admits(key))
  }
  const replica: Replica = new Replica({
    cluster,
    group,
    keyring,
    firstBoot,
    firstLevel: firstLevelOf(owner, data, firstBoot),
    clock,
    log,
    onFatal,
    ...program,
    stores: { log: meter.journal(data.log), state: data.state },
    outside: performEffect,
    nonce: randomBytes(16),
    safeguards,
    network: {
      send(to, message, priority) {
        meter.onSent()
        network?.send(to, message, priority)
      },
      unsentBytes: (client) => network?.unsentBytes(client) ?? 0,
      levelOf: (client) => network?.levelOf(client),
      insistOn: (client, level) => network!.insistOn(client, level),
    },
    software: {
      release: manifest.version,
      node: process.versions.node,
      code: Object.fromEntries(releases.map(({ application, code }) => [application.version, code])),
    },
    onInForce(settings, version) {
      data.raiseFormat(rulesAt(settings.level).format)
      if (version !== undefined) codeGuard?.onRun(version)
      network?.setFingerprint(replicaFingerprint(cluster, group, application, settings), settings.level)
    },
    onVouching: codeGuard?.onVouching,
    onSending: (message, recipients) => meter.onSending(message, recipients),
    probe: { applying: ({ time }) => monitor.onBatch(Date.now() - time) },
    onDirectoryChange: followDirectory,
    describeHost: () => ({
      ...monitor.describeHost(),
      ...meter.totals,
      diskBytes: data.diskBytes(),
      linked: network ? linked(replica.epochs.committee).size : 0,
    }),
  })
  onClose(() => replica.close())
  const started = (network = await startReplicaNetwork({
    seed,
    listen,
    signal: options.signal,
    twins,
    log,
    peers: addressesOf(cluster, replica.peers()),
    fingerprint: replicaFingerprint(cluster, group, application, replica.context.settings),
    level: replica.context.settings?.level,
    admitsClient: (key) => replica.admits(key),
    admitsGuests: () => !!network && replica.committees().some(mayMissNews),
    receive: (from, message) => replica.receive(from, message),
  }))
  onClose(() => started.close())
  onClose(() => replica.close())
  followDirectory()
  // The log may have moved on while the network was starting.
  const { settings } = replica.context
  if (settings)
    started.setFingerprint(replicaFingerprint(cluster, group, application, settings), settings.level)
  const ignored = settings ? differingTuning(settings.tuning, file.tuning) : []
  if (ignored.length > 0)
    log('warn', "The cluster file's tuning is not that in force, which `byzgrove members tune` changes", {
      ignored,
    })
  if (metrics !== undefined) await monitor.listen(metrics, options.signal)
  const count = program.workers.count
  log('info', 'Listening', { address: started.address, metrics, workers: count, storage: file.storage })
  return replica
}

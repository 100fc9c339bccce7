import { ByzgroveError, type LogLevel, messageOf } from '../../base/index.js'
import { type ClusterFile, readKeyFile, replicaIdsOf, toCluster } from '../../config/index.js'
import { quote } from '../../config/problems.js'
import { createKeyring } from '../../crypto/index.js'
import { formatData } from '../../runtime/data.js'
import type { ChildMessage } from '../../runtime/local/replica-process.js'
import { createLog } from '../../runtime/logger.js'
import { loadReleasesToReplay } from '../../runtime/releases.js'
import { seatOf, startReplica } from '../../runtime/replica-host.js'
import { exitSoon, print, tell, unlessStopped, untilStopped, UsageError } from '../output.js'
import { targetOf, type TargetOptions } from '../target.js'

interface ReplicaOptions extends TargetOptions {
  readonly id?: string
  readonly data?: string
  readonly firstBoot?: boolean
  readonly andExit?: boolean
  readonly acceptCode?: string[]
  readonly workers?: number
  readonly logLevel: LogLevel
}

const tellParent = (message: ChildMessage): Promise<unknown> =>
  new Promise((sent) => (process.connected ? process.send!(message, sent) : sent(undefined)))

function locate(options: ReplicaOptions): { file: ClusterFile; seed: Uint8Array; dataPath: string } {
  const { id, key, data, cluster } = options
  if (cluster === undefined ? id === undefined : key === undefined || data === undefined) {
    throw new UsageError('Give --dir and --id, or else --cluster, --key and --data.')
  }
  const { file, folder } = targetOf(options, true)
  const ids = file.groups.flatMap(replicaIdsOf)
  if (id !== undefined && !ids.includes(id)) {
    throw new ByzgroveError(
      'unknown-replica',
      `There is no replica ${quote(id)}. There are ${ids.join(', ')}.`,
    )
  }
  return { file, seed: readKeyFile(key ?? folder!.keyOf(id!)), dataPath: data ?? folder!.dataOf(id!) }
}

async function run(options: ReplicaOptions): Promise<void> {
  const stopped = untilStopped()
  const { firstBoot = false, workers, acceptCode: acceptedCode } = options
  if (options.andExit && !firstBoot) throw new UsageError('--and-exit goes with --first-boot.')
  const { file, seed, dataPath } = locate(options)
  const cluster = toCluster(file)
  const { id, group } = seatOf(cluster, createKeyring(seed).publicKey)
  if (options.id !== undefined && options.id !== id) {
    throw new ByzgroveError('unknown-replica', `The key is that of ${id}, and not of ${options.id}.`)
  }
  const releases = await loadReleasesToReplay(file, dataPath)
  if (options.andExit) {
    const wasBlank = await formatData(
      { cluster, group, id, application: releases[0]!.application.name },
      dataPath,
    )
    return tell(wasBlank ? `${dataPath} is ready for ${id}.` : `${dataPath} was already set up.`)
  }

  const log = createLog({ replica: id }, options.logLevel)
  let onFatal!: (error: unknown) => void
  const failed = new Promise<{ error: unknown }>((resolve) => (onFatal = (error) => resolve({ error })))
  // A body that starts a promise has already failed, the same way everywhere. Its rejection changes nothing.
  process.on('unhandledRejection', (reason) =>
    log('debug', 'A promise was rejected', { reason: messageOf(reason) }),
  )
  const host = await unlessStopped(stopped, (signal) =>
    startReplica({
      file,
      releases,
      seed,
      dataPath,
      firstBoot,
      acceptedCode,
      workers,
      log,
      onFatal,
      signal,
    }),
  )
  if (!host) return exitSoon()
  if (process.connected) await tellParent({ kind: 'listening' })
  else print(`listening: ${id}`)
  const failure = await Promise.race([stopped, failed])
  log(failure ? 'error' : 'info', 'Stopping', failure ? { cause: messageOf(failure.error) } : {})
  await host.close().finally(exitSoon)
  if (failure) throw failure.error
}

export async function replica(options: ReplicaOptions): Promise<void> {
  try {
    await run(options)
  } catch (error) {
    if (error instanceof ByzgroveError)
      await tellParent({ kind: 'failed', code: error.code, message: error.message })
    throw error
  }
}

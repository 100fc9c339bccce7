import { ByzgroveError } from '../../base/index.js'
import { parseEndpoint, toCluster, toMultiaddr } from '../../config/index.js'
import { createKeyring } from '../../crypto/index.js'
import { createLog } from '../../runtime/logger.js'
import { startObserver } from '../../runtime/observer-host.js'
import { checkObserver } from '../../runtime/open-client.js'
import { loadReleasesToReplay } from '../../runtime/releases.js'
import { exitSoon, print, unlessStopped, untilStopped, UsageError } from '../output.js'
import { targetOf, type TargetOptions } from '../target.js'

interface ObserverOptions extends TargetOptions {
  readonly data: string
  readonly archive?: boolean
  readonly listen?: string
  readonly from?: string[]
  readonly acceptCode?: string[]
}

export async function observer(group: string, options: ObserverOptions): Promise<void> {
  const stopped = untilStopped()
  const target = targetOf(options, true)
  const { file } = target
  const names = file.groups.map(({ name }) => name)
  if (!names.includes(group))
    throw new ByzgroveError('bad-option', `There is no group ${group}. There are ${names.join(', ')}.`)
  const endpoint = options.listen === undefined ? undefined : parseEndpoint(options.listen)
  if (options.listen !== undefined && !endpoint) throw new UsageError('--listen takes host:port.')
  const upstream = options.from?.map((source) => {
    const [key = '', address = ''] = source.split('@')
    return checkObserver(file, { group, key, address })
  })
  const seed = target.seed()
  const releases = await loadReleasesToReplay(file, options.data)
  let onFatal!: (error: unknown) => void
  const failed = new Promise<{ error: unknown }>((resolve) => (onFatal = (error) => resolve({ error })))
  const host = await unlessStopped(stopped, (signal) =>
    startObserver({
      cluster: toCluster(file),
      group,
      releases,
      acceptedCode: options.acceptCode,
      seed,
      upstream,
      onFatal,
      dataPath: options.data,
      archive: options.archive ?? false,
      log: createLog({ observer: group }),
      listen: endpoint && toMultiaddr(endpoint),
      signal,
    }),
  )
  if (!host) return exitSoon()
  print(`observing ${group} as ${createKeyring(seed).publicKey}${host.value ? ` on ${host.value}` : ''}`)
  const failure = await Promise.race([stopped, failed])
  await host.close().finally(exitSoon)
  if (failure) throw failure.error
}

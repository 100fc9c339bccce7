import { isIPv6 } from 'node:net'
import { isLoopback, parseEndpoint, toHostPort } from '../../config/index.js'
import { serveDashboard, type Snapshot, watchCluster } from '../../dashboard/index.js'
import type { HttpServer } from '../../runtime/http.js'
import type { OpenConnection } from '../../runtime/open-connection.js'
import { complain, print, unlessStopped, untilStopped, UsageError } from '../output.js'
import { targetOf, type TargetOptions, withConnection } from '../target.js'

interface DashboardOptions extends TargetOptions {
  readonly host: string
  readonly port: number
  readonly allowHost?: string[]
}

export async function dashboard({ host, port, allowHost = [], ...options }: DashboardOptions): Promise<void> {
  const endpoint = parseEndpoint(`${isIPv6(host) ? `[${host}]` : host}:1`)
  if (!endpoint) throw new UsageError('--host must be an IP address or a host name.')
  const address = toHostPort({ ...endpoint, port })
  const serve = async (open: OpenConnection, signal: AbortSignal): Promise<void> => {
    let server: HttpServer | undefined
    let latest: Snapshot
    try {
      for await (latest of watchCluster(open, signal)) {
        if (server) continue
        const allowedHosts = [endpoint.host, ...allowHost]
        server = await serveDashboard({ address, allowedHosts, snapshot: () => latest, signal })
        if (!isLoopback(endpoint)) complain('warning', 'The page has no login, and is not on loopback.')
        print(`dashboard: ${server.url}`)
      }
    } finally {
      await server?.close()
    }
  }
  await unlessStopped(untilStopped(), (signal) =>
    withConnection(targetOf(options), (open) => serve(open, signal), signal),
  )
}

import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { type HttpServer, type Page, serveHttp } from '../runtime/http.js'
import { inPackage } from '../runtime/package.js'
import { renderPage } from './page.js'
import type { Snapshot } from './snapshot.js'

export interface DashboardOptions {
  /** `host:port`. */
  readonly address: string
  /** Names by which browsers may reach it, besides `localhost` and IP addresses. */
  readonly allowedHosts?: readonly string[]
  readonly snapshot: () => Snapshot
  /** The time by the clock of the samples. The default is `performance.now()`. */
  readonly nowMs?: () => number
  /** Gives up on starting, if the name in `address` is still being looked up. */
  readonly signal?: AbortSignal
}

/** A sample takes up to 2 s, and the next begins at once. */
const MAX_SAMPLE_AGE_MS = 6000

const ASSETS = { 'style.css': 'text/css', 'refresh.js': 'text/javascript', 'icon.svg': 'image/svg+xml' }

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
}

/** What is known is out of date, so none of it is shown. A browser that has no page yet asks again by itself. */
const STALLED: Page = {
  status: 503,
  body: 'The dashboard has stopped sampling the cluster, so its health is unknown.\n',
  headers: { ...HEADERS, refresh: '2' },
}

/** Another site can point a name of its own at this address, and so read the page, unless names are checked. */
function isAllowed(header: string | undefined, names: readonly string[]): boolean {
  const [, bracketed, plain] = /^(?:\[([^\]]+)\]|([^:]+))(?::\d+)?$/.exec(header ?? '') ?? []
  const host = (bracketed ?? plain ?? '').toLowerCase()
  return isIP(host) !== 0 || ['localhost', ...names].some((name) => name.toLowerCase() === host)
}

export function serveDashboard({
  address,
  allowedHosts = [],
  snapshot,
  nowMs = () => performance.now(),
  signal,
}: DashboardOptions): Promise<HttpServer> {
  const assets = new Map<string, Page>()
  for (const [name, type] of Object.entries(ASSETS)) {
    const body = readFileSync(inPackage(`dashboard/assets/${name}`), 'utf8')
    assets.set(`/${name}`, { body, type: `${type}; charset=utf-8`, headers: HEADERS })
  }
  return serveHttp(
    address,
    'the dashboard',
    (path, request) => {
      if (!isAllowed(request.headers.host, allowedHosts)) {
        return { status: 403, body: 'This host name is not allowed. Add it with --allow-host.\n' }
      }
      if (path !== '/') return assets.get(path)
      const latest = snapshot()
      if (nowMs() - latest.history.at(-1)!.timeMs > MAX_SAMPLE_AGE_MS) return STALLED
      return { body: renderPage(latest), type: 'text/html; charset=utf-8', headers: HEADERS }
    },
    signal,
  )
}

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
}

const ASSETS = { 'style.css': 'text/css', 'refresh.js': 'text/javascript', 'icon.svg': 'image/svg+xml' }

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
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
}: DashboardOptions): Promise<HttpServer> {
  const assets = new Map<string, Page>()
  for (const [name, type] of Object.entries(ASSETS)) {
    const body = readFileSync(inPackage(`dashboard/assets/${name}`), 'utf8')
    assets.set(`/${name}`, { body, type: `${type}; charset=utf-8`, headers: HEADERS })
  }
  return serveHttp(address, 'the dashboard', (path, request) => {
    if (!isAllowed(request.headers.host, allowedHosts)) {
      return { status: 403, body: 'This host name is not allowed. Add it with --allow-host.\n' }
    }
    if (path !== '/') return assets.get(path)
    return { body: renderPage(snapshot()), type: 'text/html; charset=utf-8', headers: HEADERS }
  })
}

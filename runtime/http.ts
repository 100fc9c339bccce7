import { createServer, type IncomingMessage } from 'node:http'
import type { AddressInfo } from 'node:net'
import { ByzgroveError, messageOf } from '../base/index.js'
import { systemResolver } from '../net/resolver.js'

export interface Page {
  readonly body: string
  readonly status?: number
  readonly type?: string
  readonly headers?: Record<string, string>
}

export interface HttpServer {
  readonly url: string
  close(): Promise<void>
}

const MAX_CONNECTIONS = 64
const REQUEST_TIMEOUT_MS = 10_000

/** A small read-only server on `host:port`. Port 0 takes any free one. `signal` ends the lookup of a name. */
export async function serveHttp(
  address: string,
  purpose: string,
  route: (path: string, request: IncomingMessage) => Promise<Page | undefined> | Page | undefined,
  signal?: AbortSignal,
): Promise<HttpServer> {
  const colon = address.lastIndexOf(':')
  const [host, port] = [address.slice(0, colon), Number(address.slice(colon + 1))]
  const answer = async (request: IncomingMessage): Promise<Page> => {
    if (request.method !== 'GET' && request.method !== 'HEAD') return { status: 405, body: 'read-only\n' }
    try {
      return (await route(request.url!.split('?', 1)[0]!, request)) ?? { status: 404, body: 'not found\n' }
    } catch (error) {
      return { status: 500, body: `${messageOf(error)}\n` }
    }
  }
  const limits = { headersTimeout: REQUEST_TIMEOUT_MS, requestTimeout: REQUEST_TIMEOUT_MS }
  const server = createServer(limits, (request, response) => {
    void answer(request).then(({ body, status = 200, type = 'text/plain; charset=utf-8', headers }) => {
      const always = { 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' }
      response.writeHead(status, { 'content-type': type, ...always, ...headers }).end(body)
    })
  })
  server.maxConnections = MAX_CONNECTIONS
  await new Promise<void>((resolve, reject) => {
    const fail = (error: NodeJS.ErrnoException): void => {
      const taken = error.code === 'EADDRINUSE'
      const cause = taken ? 'the port is taken. Stop what uses it, or pick another' : error.message
      reject(
        new ByzgroveError(
          taken ? 'port-taken' : 'cannot-listen',
          `Cannot serve ${purpose} on ${address}: ${cause}.`,
        ),
      )
    }
    server.once('error', fail)
    systemResolver
      .addressToBind(host.replace(/^\[|\]$/g, ''), signal)
      .then((ip) => server.listen(port, ip, resolve))
      .catch(fail)
  })
  return {
    url: `http://${host}:${(server.address() as AddressInfo).port}`,
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve())
        server.closeAllConnections()
      }),
  }
}

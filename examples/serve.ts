import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { json } from 'node:stream/consumers'

export interface Service {
  readonly url: string
  close(): void
}

/** A stand-in for an outside service, on loopback. It answers each idempotency key once, and then repeats itself. */
export async function serve<Body>(
  answer: (path: string, body: Body, key: string) => unknown,
): Promise<Service> {
  const answers = new Map<string, string>()
  const server = createServer((request, response) => {
    void json(request).then((body) => {
      const key = String(request.headers['idempotency-key'])
      if (!answers.has(key)) answers.set(key, JSON.stringify(answer(request.url!, body as Body, key)))
      response.end(answers.get(key))
    })
  })
  await new Promise<void>((listening) => server.listen(0, '127.0.0.1', listening))
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: () => void server.close().closeAllConnections(),
  }
}

import { randomInt } from 'node:crypto'
import { createServer } from 'node:net'
import { ByzgroveError } from '../../base/index.js'

/** Below the range from which systems pick the ports of outgoing connections. */
const RANGE = { from: 10_000, to: 30_000 } as const
const ATTEMPTS = 20

export const isFree = (port: number): Promise<boolean> =>
  new Promise((resolve) => {
    const server = createServer().listen(port, '127.0.0.1', () => server.close(() => resolve(true)))
    server.on('error', () => resolve(false))
  })

/** The first of `count` consecutive loopback ports that are free now. */
export async function findFreePorts(count: number): Promise<number> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const first = randomInt(RANGE.from, RANGE.to - count)
    const free = await Promise.all(Array.from({ length: count }, (_, index) => isFree(first + index)))
    if (free.every(Boolean)) return first
  }
  throw new ByzgroveError('port-taken', `There are no ${count} free ports in a row on loopback.`)
}

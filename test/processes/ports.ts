/** Ports for tests that run at once. A port that is merely free may belong to a replica that is down or starting. */
import { createServer } from 'node:net'
import { isFree } from '../../runtime/index.js'

/** Above the ports that the product picks for itself, and below those of outgoing connections. */
const RANGE = { from: 30_000, to: 32_700 }
const BLOCK = 25

const claim = (port: number) =>
  new Promise<boolean>((resolve) => {
    const server = createServer().unref()
    server.on('error', () => resolve(false)).listen(port, '127.0.0.1', () => resolve(true))
  })

/** The first of `count` ports in a row. Listening on the one before them claims them until this process ends. */
export async function reservePorts(count: number): Promise<number> {
  if (count >= BLOCK) throw new Error(`A block has only ${BLOCK - 1} ports.`)
  for (let block = RANGE.from; block < RANGE.to; block += BLOCK) {
    if (!(await claim(block))) continue
    const free = await Promise.all(Array.from({ length: count }, (_, index) => isFree(block + 1 + index)))
    if (free.every(Boolean)) return block + 1
  }
  throw new Error('Every block of ports is taken.')
}

/**
 * The operating system's lookups, made where they can hold up nothing else.
 *
 * Only `getaddrinfo` follows the hosts file, search domains and the system's other sources, and it cannot be
 * interrupted. Node runs two calls at a time, on the threads that also serve the disk, and waits for them before it
 * exits. So they run in child processes.
 */
import { getDefaultResultOrder, type LookupAddress, type LookupAllOptions } from 'node:dns'
import { lookup } from 'node:dns/promises'
import { basename } from 'node:path'
import { LOOKUP_CAPACITIES, LOOKUP_RESPAWN_MS } from './limits.js'
import { LookupProcess, LookupProcessError } from './lookup-process.js'

/** A program that embeds Node, such as a single executable, would start a copy of itself in place of the child. */
const RUNS_ON_NODE = /^node(js)?[-\d.]*(\.exe)?$/i.test(basename(process.execPath))

export class LookupPool {
  /** By their place in `LOOKUP_CAPACITIES`. */
  private readonly children: (LookupProcess | undefined)[] = []
  private maySpawnAtMs = RUNS_ON_NODE ? 0 : Infinity

  /** Where no child can run, names still resolve, on this process's own threads. */
  async lookUp(host: string, hints: number): Promise<LookupAddress[]> {
    const order = getDefaultResultOrder()
    const options: LookupAllOptions = { all: true, hints, order }
    try {
      const child = this.childWithRoom()
      if (child) return await child.lookUp(host, options)
    } catch (error) {
      if (!(error instanceof LookupProcessError)) throw error
      this.maySpawnAtMs = performance.now() + LOOKUP_RESPAWN_MS
    }
    return lookup(host, options)
  }

  private childWithRoom(): LookupProcess | undefined {
    const { children } = this
    const running = children.find((child) => child?.hasRoom)
    if (running || performance.now() < this.maySpawnAtMs) return running
    const place = LOOKUP_CAPACITIES.findIndex((_, at) => children[at]?.hasEnded ?? true)
    if (place < 0) throw new Error('too many names are being looked up')
    try {
      return (children[place] = new LookupProcess(LOOKUP_CAPACITIES[place]!))
    } catch (cause) {
      throw new LookupProcessError('no process can be started', { cause })
    }
  }
}

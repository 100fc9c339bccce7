import { ADDRCONFIG, type LookupAddress } from 'node:dns'
import type { LookupFunction } from 'node:net'
import { CODE_DNS, CODE_DNS4, CODE_DNS6, type Multiaddr } from '@multiformats/multiaddr'
import { LRUCache } from 'lru-cache'
import { MAX_NAMES } from './limits.js'
import { type Resolver, systemResolver } from './resolver.js'

/** What Node's own sockets ask for. */
const DIAL_HINTS = process.platform === 'win32' ? 0 : ADDRCONFIG

/** The host name in an address, unless it has an IP address. */
export function nameIn(address: Multiaddr): string | undefined {
  const [host] = address.getComponents()
  return host && [CODE_DNS, CODE_DNS4, CODE_DNS6].includes(host.code) ? host.value : undefined
}

/**
 * The names that one network dials. Each dial looks its name up afresh before it opens a socket, so the time limits on
 * connecting do not count the lookup. The socket then gets all the addresses, and tries them as Node does.
 */
export class Names {
  /** The latest answer for each name. It is empty if the lookup failed. */
  private readonly answers = new LRUCache<string, LookupAddress[]>({ max: MAX_NAMES })

  constructor(readonly resolver: Resolver = systemResolver) {}

  /** Whether a lookup of this name has ever ended, with an address or without. */
  hasTried(name: string): boolean {
    return this.answers.has(name)
  }

  async refresh(name: string, signal: AbortSignal): Promise<void> {
    try {
      this.answers.set(name, await this.resolver.resolve(name, DIAL_HINTS, signal))
    } catch (error) {
      if (!signal.aborted) this.answers.set(name, [])
      throw error
    }
  }

  /** For sockets, in place of `dns.lookup`. They expect the answer in a later turn. */
  readonly lookup: LookupFunction = (name, { all }, done) => {
    const addresses = this.answers.get(name) ?? []
    const [first] = addresses
    if (!first) setImmediate(() => done(new Error(`${name} has no address`), []))
    else setImmediate(() => (all ? done(null, addresses) : done(null, first.address, first.family)))
  }
}

/** Every name that Byzgrove dials or listens on is resolved through here. */
import type { LookupAddress } from 'node:dns'
import { isIP } from 'node:net'
import { LOOKUP_TIMEOUT_MS, MAX_LOOKUPS } from './limits.js'
import { LookupPool } from './lookup-pool.js'

/** Gives all the addresses of a name. `hints` are the flags of `getaddrinfo`. */
export type LookUp = (host: string, hints: number) => Promise<LookupAddress[]>

type Outcome = LookupAddress[] | Error

/** Makes one lookup of a name at a time, however many wait for it and however often they give up. */
export class Resolver {
  /** Those who wait for each lookup that is under way. */
  private readonly lookups = new Map<string, Set<(outcome: Outcome) => void>>()

  constructor(private readonly lookUp: LookUp) {}

  /** Gives at least one address. The process is kept alive until then, or until the signal aborts. */
  async resolve(host: string, hints: number, signal?: AbortSignal): Promise<LookupAddress[]> {
    signal?.throwIfAborted()
    const waiters = this.waitersFor(host, hints)
    const outcome = await new Promise<Outcome>((resolve) => {
      const keepAlive = setInterval(() => {}, LOOKUP_TIMEOUT_MS)
      const finish = (result: Outcome): void => {
        clearInterval(keepAlive)
        waiters.delete(finish)
        signal?.removeEventListener('abort', abort)
        resolve(result)
      }
      const abort = (): void => finish(new Error(`the lookup of ${host} was aborted`))
      waiters.add(finish)
      signal?.addEventListener('abort', abort)
    })
    if (outcome instanceof Error) throw outcome
    return outcome
  }

  /** The IP address to bind for a host. As in Node, it is the first, passing over link-local ones that need a scope. */
  async addressToBind(host: string, signal?: AbortSignal): Promise<string> {
    if (isIP(host) !== 0) return host
    const addresses = await this.resolve(host, 0, signal)
    return (addresses.find(({ address }) => !/^fe[89ab].:/i.test(address)) ?? addresses[0]!).address
  }

  private waitersFor(host: string, hints: number): Set<(outcome: Outcome) => void> {
    const key = `${hints} ${host}`
    const joined = this.lookups.get(key)
    if (joined) return joined
    if (this.lookups.size >= MAX_LOOKUPS) throw new Error('too many names are being looked up')
    const waiters = new Set<(outcome: Outcome) => void>()
    const tell = (outcome: Outcome): void => {
      this.lookups.delete(key)
      for (const waiter of waiters) waiter(outcome)
    }
    this.lookUp(host, hints).then(
      (addresses) => tell(addresses.length > 0 ? addresses : new Error(`${host} has no address`)),
      tell,
    )
    this.lookups.set(key, waiters)
    return waiters
  }
}

const pool = new LookupPool()

/** Shared by all networks of the process. It starts nothing until a name is looked up. */
export const systemResolver = new Resolver((host, hints) => pool.lookUp(host, hints))

/** Tells the operator of replicas that run as two processes at once. */
import { LRUCache } from 'lru-cache'
import type { Log } from '../base/index.js'
import type { Committee, Member, PublicKey } from '../crypto/index.js'
import type { TwinListener } from '../net/index.js'

/** A finding counts for this long, and each replica is warned of once in this time. */
export const TWIN_MEMORY_MS = 60_000
/** The oldest finding is forgotten to make room. */
const MAX_REMEMBERED = 4096

const REMEDY =
  'That slows its group, and counts as one of its f faults. Stop the process that should not run, and never start a ' +
  'replica from a copy of its data folder. If you did not start both, the key is stolen: run `byzgrove members replace`'

export interface TwinWarningOptions {
  readonly ownKey: PublicKey
  /** This replica's group. */
  readonly committee: () => Committee
  readonly peers: () => readonly Member[]
  readonly log: Log
}

const recentKeys = (): LRUCache<PublicKey, true> =>
  new LRUCache({ max: MAX_REMEMBERED, ttl: TWIN_MEMORY_MS, ttlResolution: 0, perf: performance })

export class TwinWarnings implements TwinListener {
  private readonly found = recentKeys()
  private readonly warned = recentKeys()
  /** The members that say that this replica has a twin. */
  private readonly tellers = recentKeys()

  constructor(private readonly options: TwinWarningOptions) {}

  /** How many replicas, this one included, have lately been found to run twice. */
  get count(): number {
    return [...this.found.keys()].length
  }

  seen(key: PublicKey, hosts: readonly [string, string]): void {
    if (!this.note(key)) return
    const twin = this.idOf(key)
    const fact = `Two processes are running with the key of ${twin}, at ${hosts.join(' and ')}`
    this.options.log('warn', `${fact}. ${REMEDY}`, { event: 'replica-runs-twice', twin, key, hosts })
  }

  /** A faulty peer may say this at will, so it takes a weak quorum, which includes a correct one. */
  told(by: PublicKey): void {
    const { ownKey: key, committee, log } = this.options
    if (committee().placeOf(by) === undefined) return
    this.tellers.set(by, true)
    const tellers = committee().poll((each) => (this.tellers.has(each) ? each : undefined))
    if (!tellers.reaches('weakQuorum') || !this.note(key)) return
    const [twin, seenBy] = [this.idOf(key), tellers.values().map((each) => this.idOf(each))]
    const fact = `Another process is running with the key of this replica, ${twin}, as ${seenBy.join(', ')} have seen`
    log('warn', `${fact}. ${REMEDY}`, { event: 'replica-runs-twice', twin, key, seenBy })
  }

  /** Records a finding, and says whether a warning is due. */
  private note(key: PublicKey): boolean {
    this.found.set(key, true)
    if (this.warned.has(key)) return false
    this.warned.set(key, true)
    return true
  }

  private idOf(key: PublicKey): string {
    return this.options.peers().find((member) => member.key === key)?.id ?? key
  }
}

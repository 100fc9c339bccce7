/** Watches a long run's correct replicas: how much memory and how many links they hold, and which of their limits they reach. */
import { linkBudgetFor } from '../../byzcast/index.js'
import { startCall } from '../../client/index.js'
import { reduceModel } from '../../response-models/index.js'
import { rulesAt } from '../../wire/index.js'
import type { ClientHost, World } from '../world/index.js'
import type { Ledger } from './ledger.js'
import { bytesHeldBy } from './memory.js'
import { IDLE_CLIENT } from './scenario.js'

/** One replica is weighed this often, each in its turn. */
const LOOK_EVERY_MS = 500
/** Its recent batches take up to 8 MiB, and 32 more once it keeps them for observers. */
const MAX_REPLICA_BYTES = { usual: 24 * 2 ** 20, observed: 56 * 2 ** 20 } as const
/** No other call has it. */
export const IDLE_TAG = -(2 ** 30)

export class Gauges {
  mostBytes = 0
  private readonly idler: ClientHost
  private idleSession: 'unopened' | 'open' | 'expired' = 'unopened'
  private readonly mostUnsettled = new Map<string, number>()
  private hasSplit = false
  private looks = 0

  constructor(
    private readonly world: World,
    private readonly ledger: Ledger,
    private readonly isObserved: boolean,
    private readonly note: (event: string) => void,
  ) {
    const idler = (this.idler = world.addClient(IDLE_CLIENT))
    const read = world.applications[0]!.operations.get('read')!
    const options = { timeoutMs: Infinity, fastReads: false }
    const vanish = (): void => idler.vanish()
    startCall(idler.connection, read, reduceModel, [IDLE_TAG, [0]], options, {
      resolve: vanish,
      reject: vanish,
    })
    world.timeline.after(LOOK_EVERY_MS, () => this.look())
  }

  private look(): void {
    const { world, ledger } = this
    world.timeline.after(LOOK_EVERY_MS, () => this.look())
    const hosts = ledger.correctHosts
    const { id, replica } = hosts[this.looks++ % hosts.length]!
    const bytes = replica ? bytesHeldBy(replica) : 0
    this.mostBytes = Math.max(this.mostBytes, bytes)
    if (bytes > MAX_REPLICA_BYTES[this.isObserved ? 'observed' : 'usual'])
      ledger.fail('bounded memory', `${id} holds ${bytes} bytes`)
    if (rulesAt(world.level).budgetsLinks) this.checkLinks()
    this.noteLimitsReached()
  }

  /** A group also holds the links that those below it report, so the bound is the sum of all budgets. */
  private checkLinks(): void {
    const { world, ledger, mostUnsettled } = this
    const held = ledger.correctHosts.map(({ id, group, replica }) => {
      const { peakUnsettled = 0, peakLinks = 0 } = replica?.applier.machine?.sizes ?? {}
      mostUnsettled.set(group, Math.max(mostUnsettled.get(group) ?? 0, peakUnsettled))
      return { id, peakLinks }
    })
    const budget = [...mostUnsettled.values()].reduce(
      (sum, most) => sum + linkBudgetFor(world.cluster.limits!, most),
      0,
    )
    const over = held.find(({ peakLinks }) => peakLinks > budget)
    if (over)
      ledger.fail('bounded links', `${over.id} has held ${over.peakLinks} links, of a budget of ${budget}`)
  }

  private noteLimitsReached(): void {
    const { keyring, connection } = this.idler
    const machines = this.ledger.correctHosts.flatMap(({ replica }) => replica?.applier.machine ?? [])
    if (!this.hasSplit && machines.some(({ channels }) => channels.some(({ splits }) => splits > 0))) {
      this.hasSplit = true
      this.note('parcel-split')
    }
    if (machines.some((machine) => machine.findSession(keyring.publicKey, connection.instance, 1)))
      this.idleSession = 'open'
    else if (this.idleSession === 'open' && machines.length === this.ledger.correctHosts.length) {
      this.idleSession = 'expired'
      this.note('session-expired')
    }
  }
}

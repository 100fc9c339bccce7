/** Watches a long run's correct replicas: how much memory they hold, and which of their limits they reach. */
import { startCall } from '../../client/index.js'
import { reduceModel } from '../../response-models/index.js'
import type { ClientHost, World } from '../world/index.js'
import type { Ledger } from './ledger.js'
import { bytesHeldBy } from './memory.js'
import { IDLE_CLIENT } from './scenario.js'

/** One replica is weighed this often, each in its turn. */
const LOOK_EVERY_MS = 500
const MAX_REPLICA_BYTES = 24 * 1024 * 1024
/** No other call has it. */
export const IDLE_TAG = -(2 ** 30)

export class Gauges {
  mostBytes = 0
  private readonly idler: ClientHost
  private idleSession: 'unopened' | 'open' | 'expired' = 'unopened'
  private hasSplit = false
  private looks = 0

  constructor(
    private readonly world: World,
    private readonly ledger: Ledger,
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
    if (bytes > MAX_REPLICA_BYTES) ledger.fail('bounded memory', `${id} holds ${bytes} bytes`)
    this.noteLimitsReached()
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

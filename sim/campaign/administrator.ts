/** Changes members, clients and the application's version while the storm blows. */
import { groupsFor, submitChange } from '../../client/index.js'
import type { Cluster } from '../../config/cluster.js'
import type { Membership } from '../../crypto/index.js'
import { accessOf, type Change, changeStatement } from '../../wire/index.js'
import type { ClientHost, Random, ReplicaHost, World } from '../world/index.js'
import type { Ledger } from './ledger.js'

const RETRY_MS = 200

export class Administrator {
  /** Each group's members, once every change asked for so far is in force. */
  readonly memberships = new Map<string, Omit<Membership, 'since'>>()
  private readonly client: ClientHost
  private readonly queue: (() => void)[] = []
  private waiting = 0

  constructor(
    private readonly world: World,
    private readonly random: Random,
    private readonly ledger: Ledger,
    private readonly note: (event: string, subject?: string) => void,
  ) {
    this.client = world.addClient()
    for (const { group, membership } of this.client.connection.committees())
      this.memberships.set(group, membership)
  }

  get isIdle(): boolean {
    return this.waiting === 0
  }

  /** Replaces, adds or removes one replica. */
  changeMembers(): void {
    this.inTurn(() => {
      const { world, random } = this
      const group = random.pick(world.cluster.groups).name
      const { epoch, f, replicas: before } = this.memberships.get(group)!
      const action = random.pick(['replace', 'replace', before.length > 3 * f + 1 ? 'remove' : 'add'])
      const leaver = action === 'add' ? undefined : random.pick(before)
      const id = `${group}-new${epoch}`
      const { publicKey: key } = world.keyringOf(`replica ${id}`)
      const joiners = action === 'remove' ? [] : [{ id, key, address: `simulated/${id}`, zone: undefined }]
      const membership = {
        epoch: epoch + 1,
        f,
        replicas: [...before.filter((each) => each !== leaver), ...joiners],
      }
      this.memberships.set(group, membership)
      const startsEarly = random.chance(0.5)
      if (startsEarly && joiners.length > 0) this.join(id, group, world.cluster)
      this.submit({ kind: 'members', group, ...membership }, `${action} ${leaver?.id ?? id}`, () => {
        if (!startsEarly && joiners.length > 0) this.join(id, group, this.exported(group))
      })
    })
  }

  changeAccess(): void {
    this.inTurn(() => {
      const access = accessOf(this.world.cluster)
      const newcomer = { name: 'newcomer', key: this.world.keyringOf('client newcomer').publicKey, roles: [] }
      this.submit({
        kind: 'access',
        access: { ...access, serial: 1, clients: [...access.clients, newcomer] },
      })
    })
  }

  upgrade(): void {
    this.inTurn(() => this.submit({ kind: 'upgrade', version: 2 }))
  }

  private inTurn(change: () => void): void {
    if (this.waiting === 0) change()
    else this.queue.push(change)
  }

  private join(id: string, group: string, cluster: Cluster): void {
    const host: ReplicaHost = this.world.addHost(id, group)
    host.cluster = cluster
    this.ledger.watch(host)
    host.start()
  }

  /** The cluster file with one group brought up to date, as `members export` would give it. */
  private exported(group: string): Cluster {
    const { cluster } = this.world
    const membership = this.memberships.get(group)!
    const known = this.ledger.correctHosts.map(({ replica }) => replica?.applier.machine?.directory.own)
    const since = known.find((own) => own?.group === group && own.epoch === membership.epoch)?.membership
      .since
    if (since === undefined) return cluster
    return {
      ...cluster,
      groups: cluster.groups.map((each) => (each.name === group ? { ...each, ...membership, since } : each)),
    }
  }

  private submit(change: Change, subject?: string, done?: () => void): void {
    const { connection, keyring } = this.client
    const signature = keyring.sign(changeStatement(this.world.cluster, change))
    const signed = { change, signatures: [{ key: keyring.publicKey, signature }] }
    const send = (group: string): void =>
      submitChange(connection, group, signed, Infinity, {
        resolve: () => {
          if (--this.waiting > 0) return
          this.note(`${change.kind}-changed`, subject)
          done?.()
          this.queue.shift()?.()
        },
        reject: ({ code, message }) => {
          if (['change-in-progress', 'overloaded'].includes(code))
            this.world.timeline.after(RETRY_MS, () => send(group))
          else this.ledger.fail('changes', `a change of ${change.kind} failed with ${code}: ${message}`)
        },
      })
    for (const group of groupsFor(connection, signed)) {
      this.waiting++
      send(group)
    }
  }
}

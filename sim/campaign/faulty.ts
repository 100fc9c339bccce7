/** Spends each group's f on Byzantine replicas and on those that may lose data, and moves the former about. */
import type { Membership } from '../../crypto/index.js'
import { Layout } from '../../wire/index.js'
import { corrupt, LOAD_ROLES, type RoleName, ROLES } from '../roles/index.js'
import type { Random, ReplicaHost, World } from '../world/index.js'
import type { Ledger } from './ledger.js'
import type { Scenario } from './scenario.js'

const LOOK_EVERY_MS = 100

export interface FaultyOptions {
  readonly world: World
  readonly scenario: Scenario
  readonly random: Random
  readonly ledger: Ledger
  readonly note: (event: string, subject?: string) => void
}

export class Faulty {
  /** Correct replicas that count among their group's f, so that they may lose data. */
  readonly fragile: ReplicaHost[] = []
  /** Every role that has been given out. */
  readonly roles = new Set<RoleName>()
  private readonly traitors = new Map<ReplicaHost, readonly RoleName[]>()
  private readonly everByzantine = new Set<string>()
  private readonly recovering = new Set<ReplicaHost>()

  constructor(private readonly options: FaultyOptions) {}

  isByzantine(key: string): boolean {
    return [...this.traitors.keys()].some(({ address }) => address === key)
  }

  hasBeenByzantine(key: string): boolean {
    return this.everByzantine.has(key)
  }

  countsAmongF(key: string): boolean {
    return (
      this.isByzantine(key) || [...this.fragile, ...this.recovering].some(({ address }) => address === key)
    )
  }

  /** Backups that their group can do without, since they are all that counts among its f. */
  sparedBackups(): ReplicaHost[] {
    const { world } = this.options
    return this.fragile.filter(
      (host) =>
        host !== world.primaryOf(host.group) &&
        world.hostsOf(host.group).every((other) => other === host || !this.countsAmongF(other.address)),
    )
  }

  /** Call it before the world starts. */
  cast(): void {
    const { world, random } = this.options
    const layout = new Layout(world.cluster)
    for (const { name, f } of world.cluster.groups) {
      const hosts = random.some(world.hostsOf(name), Infinity)
      const committee = layout.committeeOf(name)
      const primary = committee.keys[layout.firstPrimaryOf(committee)]
      // The first f hosts become faulty. A primary can do the most harm, so it is often put first.
      if (random.chance(0.6))
        hosts.sort((a, b) => Number(b.address === primary) - Number(a.address === primary))
      for (const host of hosts.slice(0, f)) {
        if (random.chance(0.25)) this.fragile.push(host)
        else this.corrupt(host, this.drawFirstRoles(host.address === primary))
      }
    }
  }

  /** One traitor is wiped and set up afresh. Once it votes again, another member of its group turns. */
  move(membershipOf: (group: string) => Omit<Membership, 'since'>): void {
    const { world, random, ledger, note } = this.options
    const [cured] =
      random.some(
        [...this.traitors].filter(([, roles]) => !roles.includes('twins')),
        1,
      )[0] ?? []
    if (!cured) return
    note('cured', cured.id)
    this.traitors.delete(cured)
    this.recovering.add(cured)
    cured.interceptor = undefined
    cured.costs = world.costs
    cured.wipe()
    ledger.watch(cured)
    cured.start()
    const look = (): void => {
      if (cured.replica?.report().phase !== 'serving') return world.timeline.after(LOOK_EVERY_MS, look)
      this.recovering.delete(cured)
      this.turnOneOf(cured.group, membershipOf(cured.group), cured)
    }
    look()
  }

  private turnOneOf(group: string, { f, replicas }: Omit<Membership, 'since'>, spared: ReplicaHost): void {
    const { world, random, ledger, note } = this.options
    const sound = replicas.filter(({ key }) => !this.countsAmongF(key)).map(({ key }) => key)
    const hosts = world.hostsOf(group).filter((host) => host !== spared && sound.includes(host.address))
    if (replicas.length - sound.length >= f || hosts.length === 0) return
    const host = random.pick(hosts)
    note('fault-moved', host.id)
    ledger.forget(host)
    this.corrupt(
      host,
      random.some(
        ROLES.filter((role) => role !== 'twins'),
        random.between(1, 2),
      ),
    )
  }

  private drawFirstRoles(isPrimary: boolean): RoleName[] {
    const { random, scenario } = this.options
    const underLoad = LOAD_ROLES.filter((role) => (role === 'flooder') !== isPrimary)
    return random.some(scenario.steady && random.chance(0.6) ? underLoad : ROLES, random.pick([1, 2]))
  }

  private corrupt(host: ReplicaHost, roles: readonly RoleName[]): void {
    const { world, random, scenario, note } = this.options
    for (const role of roles) {
      note(`role-${role}`, host.id)
      this.roles.add(role)
    }
    this.traitors.set(host, roles)
    this.everByzantine.add(host.address)
    corrupt(world, host, roles, random.fork(), (scenario.steady?.calmMs ?? 0) + scenario.stormMs)
  }
}

/** Faults of links, clocks, processes and disks. All of them end when the storm does. */
import { decodeMessage, LATEST_LEVEL } from '../../wire/index.js'
import { CALM, type Endpoint, type Random, type ReplicaHost, type World } from '../world/index.js'
import type { Scenario } from './scenario.js'

export interface StormOptions {
  readonly world: World
  readonly scenario: Scenario
  readonly random: Random
  /** Correct replicas that count among their group's f, so that they may lose data. */
  readonly fragile: readonly ReplicaHost[]
  readonly note: (event: string, subject?: string) => void
}

export class Storm {
  private over = false

  constructor(private readonly options: StormOptions) {}

  scheduleAll(): void {
    const { random, fragile, world } = this.options
    const faults = [
      () => this.badWeather(),
      () => this.cutLinks(),
      () => this.cutLinks(),
      () => this.dropOneKind(),
      () => this.crash(),
      () => this.crashAtDiskStep(),
      () => this.pause(),
      () => this.skewClock(),
      () => this.unseatPrimary(),
      () => this.wrongDate(),
      () => this.throttle(),
    ]
    // Each run leaves some kinds out, so that those it keeps meet more often.
    const kinds = random.some(faults, random.between(2, faults.length))
    const count = random.between(1, 4 + 2 * world.cluster.groups.length)
    for (let made = 0; made < count; made++) this.sometime(random.pick(kinds))
    for (const host of fragile)
      for (let times = random.between(1, 2); times > 0; times--) this.sometime(() => this.damage(host))
  }

  scheduleViewChanges(): void {
    for (let count = this.options.random.between(1, 2); count > 0; count--)
      this.sometime(() => this.unseatPrimary())
  }

  /** Most faults strike while calls are in flight. */
  sometime(fault: () => void): void {
    const { world, scenario, random } = this.options
    const atMs = random.chance(0.7)
      ? random.pick(scenario.waves) + 300 * random.next() ** 3
      : random.next() * scenario.stormMs
    world.timeline.after((scenario.steady?.calmMs ?? 0) + atMs, () => this.over || fault())
  }

  end(): void {
    const { world } = this.options
    this.over = true
    world.network.heal()
    for (const host of world.hosts) {
      host.disks.log.onStep = host.disks.state.onStep = undefined
      host.clockSkewMs %= 2000
      host.resume()
      host.start()
    }
  }

  private lasting(undo: () => void): void {
    const { world, random } = this.options
    world.timeline.after(20 + 3000 * random.next() ** 2, () => this.over || undo())
  }

  /** One replica, some of a group, a whole group, or now and then everyone. */
  private victims(): ReplicaHost[] {
    const { world, random } = this.options
    const group = world.hostsOf(random.pick(world.cluster.groups).name)
    const leader = world.primaryOf(group[0]!.group) ?? group[0]!
    const some = random.some(group, random.between(1, group.length))
    return random.pick([
      [random.pick(group)],
      [leader],
      some,
      some,
      group,
      random.chance(0.3) ? world.hosts : [leader],
    ])
  }

  private badWeather(): void {
    const { world, random, note } = this.options
    note('bad-weather')
    const [loss, duplication, lateness] = [0.4 * random.next() ** 2, 0.3 * random.next(), 0.4 * random.next()]
    world.network.weather = { loss, duplication, lateness, maxLateMs: random.pick([5, 100, 1500]) }
    this.lasting(() => (world.network.weather = CALM))
  }

  private throttle(): void {
    const { world, random, note } = this.options
    for (const host of this.victims()) {
      const bytesPerMs = random.pick([20, 200])
      note('throttled', `${host.id} to ${bytesPerMs} kB/s`)
      this.lasting(world.network.throttle(host, bytesPerMs))
    }
  }

  private cutLinks(): void {
    const { world, random, note } = this.options
    const inside = new Set<Endpoint>(this.victims())
    const [outward, inward] = random.pick([
      [true, false],
      [false, true],
      [true, true],
    ])
    note(
      'links-cut',
      `${[...inside].map(({ id }) => id).join()} ${outward ? 'out' : ''} ${inward ? 'in' : ''}`,
    )
    this.lasting(
      world.network.block(
        (from, to) => inside.has(from) !== inside.has(to) && (inside.has(from) ? outward : inward),
      ),
    )
  }

  /** Leaves replicas at different steps of one decision, which is what a view change must get right. */
  private dropOneKind(): void {
    const { world, random, note } = this.options
    const deaf = new Set<Endpoint>(this.victims())
    const kind = random.pick(['propose', 'prepare', 'commit', 'commit', 'checkpoint', 'new-view'])
    note('kind-dropped', `${kind} to ${[...deaf].map(({ id }) => id).join()}`)
    const isOfKind = (bytes: Uint8Array): boolean => {
      const sent = decodeMessage(bytes)
      return sent?.kind === 'consensus' && [kind, 'decided', 'decision'].includes(sent.message.kind)
    }
    this.lasting(world.network.block((_from, to, bytes) => deaf.has(to) && isOfKind(bytes)))
  }

  private unseatPrimary(group = this.options.random.pick(this.options.world.cluster.groups).name): void {
    const { world, note } = this.options
    const primary = world.primaryOf(group)
    note('primary-cut-off', primary?.id)
    const unblock = world.network.block((from) => from === primary)
    world.timeline.after(world.cluster.tuning.viewTimeoutMs * 2 + 500, unblock)
  }

  private crash(): void {
    for (const host of this.victims()) this.powerCut(host)
  }

  private crashAtDiskStep(): void {
    const { random, note } = this.options
    for (const host of this.victims()) {
      const disk = random.pick([host.disks.log, host.disks.state])
      let steps = random.between(1, 30)
      disk.onStep = () => {
        if (--steps > 0) return
        disk.onStep = undefined
        note('crashed-at-disk-step', disk.location)
        this.powerCut(host)
      }
    }
  }

  private powerCut(host: ReplicaHost): void {
    this.options.note('crashed', host.id)
    host.crash()
    this.lasting(() => host.start())
  }

  private pause(): void {
    for (const host of this.victims()) {
      this.options.note('paused', host.id)
      host.pause()
      this.lasting(() => host.resume())
    }
  }

  private skewClock(): void {
    const { random, note } = this.options
    const host = this.victims()[0]!
    host.clockSkewMs = random.pick([-1, 1]) * random.pick([500, 5000, 60_000])
    note('clock-skewed', `${host.id} ${host.clockSkewMs}`)
  }

  /** On every host at once, as when they share a time server. */
  private wrongDate(): void {
    const { world, random, note } = this.options
    if (world.level < LATEST_LEVEL) return
    const shiftMs = random.pick([-1, 1]) * random.pick([45_000, 300_000])
    note('wrong-date', String(shiftMs))
    for (const host of world.hosts) host.clockSkewMs += shiftMs
    this.lasting(() => world.hosts.forEach((host) => (host.clockSkewMs %= 2000)))
  }

  private damage(host: ReplicaHost): void {
    const { random, note } = this.options
    if (random.chance(0.5)) {
      note('wiped', host.id)
      host.wipe()
    } else {
      const disk = random.pick([host.disks.log, host.disks.state])
      if (disk.corrupt()) note('bit-flipped', disk.location)
      host.crash()
    }
    this.lasting(() => host.start())
    if (random.chance(0.4)) this.changeViewInTransfer(host)
  }

  /** Holds a replica's transfer up, and cuts the primary off meanwhile. */
  private changeViewInTransfer(host: ReplicaHost): void {
    const { world } = this.options
    let asked = false
    const unblock = world.network.block((_from, to, bytes) => {
      if (to !== host || decodeMessage(bytes)?.kind !== 'state-response') return false
      if (asked) return true
      asked = true
      world.timeline.after(0, () => this.over || this.unseatPrimary(host.group))
      world.timeline.after(3 * world.cluster.tuning.viewTimeoutMs, unblock)
      return true
    })
  }
}

/** A run's hostile clients. Under a steady load they are at work from the start, while the network is calm. */
import { rulesAt } from '../../wire/index.js'
import { HOSTILE_CLIENT, HostileClient, LinkMultiplier, startSessionHogs } from '../roles/index.js'
import type { Random, World } from '../world/index.js'
import { HOGS, type Scenario } from './scenario.js'

const BURST_CALLS = 128

export class Hostiles {
  private ruleBreaker: HostileClient | undefined
  private stopHogs: (() => void) | undefined
  private multiplier: LinkMultiplier | undefined

  constructor(
    private readonly world: World,
    private readonly scenario: Scenario,
    private readonly random: Random,
    private readonly note: (event: string) => void,
  ) {}

  get isIdle(): boolean {
    return this.multiplier?.isIdle !== false
  }

  start(): void {
    const { world, scenario, random, note } = this
    if (random.chance(0.3)) {
      note('hostile-client')
      this.ruleBreaker = new HostileClient(world, HOSTILE_CLIENT, scenario.keyCount, random.fork())
    }
    if (!scenario.steady) return
    if (rulesAt(world.level).sharesSessions && random.chance(0.5)) {
      note('session-hogs')
      this.stopHogs = startSessionHogs(
        world,
        { names: HOGS, sessions: 24, calls: 48, gapMs: 500 },
        random.fork(),
      )
    }
    const partitions = world.cluster.groups.filter(({ auxiliary }) => !auxiliary).length
    if (rulesAt(world.level).budgetsLinks && partitions > 1 && random.chance(0.5)) {
      note('link-multiplier')
      const multiplier = (this.multiplier = new LinkMultiplier(
        world,
        HOSTILE_CLIENT,
        scenario.keyCount,
        random.fork(),
      ))
      world.timeline.after(random.next() * (scenario.steady.calmMs + scenario.stormMs), () =>
        multiplier.act(BURST_CALLS),
      )
    }
  }

  stop(): void {
    this.ruleBreaker?.stop()
    this.stopHogs?.()
  }

  issued(tag: number): { readonly name: string; readonly keys: readonly number[] } | undefined {
    return this.ruleBreaker?.issued.get(tag) ?? this.multiplier?.issued.get(tag)
  }
}

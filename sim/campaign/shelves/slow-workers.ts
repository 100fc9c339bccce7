import { Random, type World } from '../../world/index.js'

/** Gives some groups a member whose threads lag by whole rounds, so that it takes a fetch before it has made its report. */
export function slowSomeWorkers(world: World, seed: number): void {
  const random = new Random(seed + 2 ** 46)
  for (const { name } of world.cluster.groups)
    if (random.chance(0.4)) Object.assign(random.pick(world.hostsOf(name)), { workers: 2, workerMs: 200 })
}

import { expect, test } from 'vitest'
import { linkBudgetFor } from '../../byzcast/index.js'
import { registersAt } from '../../sim/campaign/registers.js'
import { LinkMultiplier } from '../../sim/roles/index.js'
import { startCluster } from '../replica/support.js'

const TREE = { hub: { auxiliary: true, f: 0, children: { east: { f: 0 }, west: { f: 0, from: 1 } } } }
const LIMITS = { ownLinks: 2, spareLinks: 64 }

/** The most links that a replica held, as a share of the cluster's budget. */
async function strainOf(seed: number, level: number): Promise<number> {
  const setup = {
    tree: TREE,
    seed,
    level,
    limits: LIMITS,
    tuning: { checkpointBatches: 8 },
    delayOf: () => 5,
  }
  const { world, until } = startCluster(registersAt(1), setup)
  const multiplier = new LinkMultiplier(world, 'local', 2, world.random.fork())
  multiplier.act(128)
  await until('the burst has been answered', () => multiplier.isIdle, 60_000)
  const sizes = world.hosts.map(({ replica }) => replica!.applier.machine!.sizes)
  const budget = sizes.reduce((sum, { peakUnsettled }) => sum + linkBudgetFor(LIMITS, peakUnsettled), 0)
  return Math.max(...sizes.map(({ peakLinks }) => peakLinks)) / budget
}

test.each([1, 2, 4])('burst %i stays within the budget of links, and exceeds it at level 1', async (seed) => {
  expect(await strainOf(seed, 2)).toBeLessThanOrEqual(1)
  expect(await strainOf(seed, 1)).toBeGreaterThan(1)
})
